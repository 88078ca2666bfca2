"""What a caller may have meant by a name that is not ours. These are hints, never accepted.

A guess that is another function does more harm than none, so a name is offered only for one of
its declared other names, the same words, or one slip of the keyboard.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import chain

USUAL_FIELD_NAMES = {
    "v": "x z y u point vector input",
    "step": "tau gamma t lambda lam lamb stepsize eta",
    "weight": "lambda lam lamb sigma alpha coefficient strength",
    "lower": "lb lo low min lower_bound lower_limits bounds",
    "upper": "ub hi high max upper_bound upper_limits bounds",
    "tol": "tolerance rtol eps_rel thresh accuracy",
    "max_iterations": "max_iter maxit niter n_iter iterations",
    "time_limit": "timeout max_time deadline",
    "warm_start": "x0 init initial start",
    "radius": "r rho size",
    "center": "centre c",
    "axis": "axes dim",
    "axes": "axis dims",
    "function": "f g fun func",
    "functions": "fs ops",
    "groups": "partition group_labels",
}
"""Those of fields that mean the same wherever they stand. Others declare theirs in `param`."""

# Libraries add these to a function's name: NormL1, IndBox, huber_loss, projection_simplex.
_FILLERS = {"norm", "ind", "indicator", "prox", "proj", "projection", "loss", "penalty", "function"}
_WORD = re.compile(r"[A-Z]+\d*(?![a-z])|[A-Z]?[a-z\d]+")
_LONGEST = 40
_SHORTEST_STEM = 3  # with fewer letters in common, `lb` would be a slip for `b`
_MOST_OFFERED = 3


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


def _likenesses(name: str) -> list[list[Hashable]]:
    """Keys that two names share if they are the same, have the same letters or words, or a stem.

    They share a stem where a letter is added, dropped, changed or swapped with the next.
    """
    words = _words(name)
    letters = "".join(words)
    stems = [letters, *(letters[:i] + letters[i + 1 :] for i in range(len(letters)))]
    return [
        [name],
        [("letters", letters)],
        [frozenset(words)],
        [("stem", stem) for stem in stems if len(stem) >= _SHORTEST_STEM],
    ]


class Glossary:
    """Names, each with its other names. A look-up costs the same however many there are."""

    def __init__(self, other_names: Mapping[str, Sequence[str]]) -> None:
        spellings = [(name, name) for name in other_names]
        spellings += [(other, name) for name, others in other_names.items() for other in others]
        self._meanings: dict[Hashable, list[str]] = defaultdict(list)
        for spelling, name in spellings:
            for key in chain.from_iterable(_likenesses(spelling)):
                self._meanings[key].append(name)

    def meant_by(self, given: str) -> list[str]:
        """The names that are most like it, if any is close."""
        if len(given) > _LONGEST:
            return []
        *closer, stems = _likenesses(given)
        bare: list[Hashable] = [frozenset(_words(given)) - _FILLERS]
        for keys in (*closer, bare, stems):
            if found := [name for key in keys for name in self._meanings.get(key, ())]:
                return list(dict.fromkeys(found))[:_MOST_OFFERED]
        return []


def did_you_mean(names: Sequence[str]) -> str:
    return f"did you mean {' or '.join(names)}?"
