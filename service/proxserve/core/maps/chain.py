from proxserve.core.fields import param
from proxserve.core.maps.base import Map, Maps, fit_map
from proxserve.core.maps.composition import FlatChain
from proxserve.core.maps.flat import FlatMap, Space
from proxserve.errors import located


class Chain(Map):
    """The first map, then the second on its result, and so on."""

    name = "chain"
    other_names = "compose product"
    example = {"maps": [{"map": "fourier"}, {"map": "select", "indices": [0, 1, 7]}]}

    maps: Maps = param("Maps or plain matrices, in the order in which they act.")

    def fit(self, source: Space) -> FlatMap:
        steps: list[FlatMap] = []
        for index, given in enumerate(self.maps):
            with located("maps", index):
                steps.append(fit_map(given, steps[-1].target if steps else source))
        return FlatChain(steps)
