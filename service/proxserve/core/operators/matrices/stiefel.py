from proxserve.core.arrays import Shape
from proxserve.core.function import Function, Trait, build
from proxserve.core.operators.base import DIRECT
from proxserve.core.operators.matrices.base import SpectralSet
from proxserve.errors import EmptySet


class Stiefel(SpectralSet):
    """Matrices with orthonormal columns. The projection is the polar factor of `v`."""

    name = "stiefel"
    other_names = "orthonormal procrustes polar_factor"
    formula = "X'X = I"
    example = {"v": [[3.0, 1.0], [1.0, 2.0], [0.0, 1.0]]}
    base_traits = DIRECT | Trait.SET

    def allowed_values(self) -> Function:
        return build("point", p=1.0)

    def check(self, shape: Shape) -> None:
        super().check(shape)
        if shape[0] < shape[-1]:
            sizes = f"{shape[1]} columns of {shape[0]} entries"
            raise EmptySet(f"{sizes} cannot be orthonormal; transpose the point")
