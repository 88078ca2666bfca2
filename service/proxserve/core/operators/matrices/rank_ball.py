from proxserve.core.fields import Count, param
from proxserve.core.function import Function, Trait, build
from proxserve.core.operators.base import DIRECT
from proxserve.core.operators.matrices.base import SpectralSet


class RankBall(SpectralSet):
    """Matrices of low rank. Among equal singular values, those of the first rows are kept."""

    name = "rank_ball"
    other_names = "low_rank truncated_svd eckart_young IndBallRank"
    formula = "rank(X) <= k"
    example = {"v": [[3.0, 1.0, 0.0], [1.0, 2.0, 1.0]], "k": 1}
    base_traits = DIRECT | Trait.CONE | Trait.COMPLEX

    k: Count = param("The largest rank.", also="r rank")

    def allowed_values(self) -> Function:
        return build("l0_ball", k=self.k)
