"""A cross-validated path as parts that need not share a machine: the path on all rows, and folds.

The plan and the parts' replies are stored with a job, so their fields are frozen (docs/jobs.md).
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from proxserve.core.run import Report, combined, current_run
from proxserve.core.solvers.lasso.path import Fold, share_of_time
from proxserve.schemas.base import Computation
from proxserve.schemas.lasso.path import PathRequest, WholePath

Tree = Mapping[str, Any]

_MOST_GROUPS = 20  # each part costs tens of milliseconds, so more folds than this go in groups


class PathParts:
    """Part 0 is the path on all rows. Each later one is a fold, or a run of folds."""

    def __init__(self, request: PathRequest) -> None:
        self._request = request
        self._problem, self._limits, self._start, folds = request.prepared()
        assert folds is not None
        self._folds, self._fold_count = folds, int(folds.max()) + 1

    def plan(self) -> Tree:
        """The grid is chosen once, since machines may round it differently."""
        whole = self._whole(self._request.alphas)
        if self._request.max_nonzero is not None:  # the folds must end where this path does
            with share_of_time(current_run(), 2):
                whole.advance(whole.falling)
        fitted = len(whole.reports) if whole.is_cut else len(whole.alphas)
        parts = 1 + min(self._fold_count, _MOST_GROUPS)
        return {"parts": parts, "alphas": whole.alphas, "fitted": fitted}

    def compute(self, plan: Tree, part: int, parts_left: int) -> Tree:
        """The time is shared as in `cross_validate`."""
        with share_of_time(current_run(), parts_left if part else min(parts_left, 2)):
            if part:
                return self._group(plan, part - 1)
            whole = self._whole(plan["alphas"])
            whole.advance(whole.falling)
            finished = len(whole.reports)
            fields = whole.finish()
        return {"fields": fields, "finished": finished, "report": astuple(combined(whole.reports))}

    def join(self, replies: Sequence[Tree]) -> Tree:
        whole, *groups = replies
        rows = [row for group in groups for row in group["errors"]]
        finished = min(whole["finished"], *map(len, rows))
        reports = [Report(*group["report"]) for group in groups if group["report"]]
        first = Report(*whole["report"])
        if finished < len(whole["fields"]["alphas"]):
            reports.insert(0, Report("time_limit", 0, first.method))
        rmse = np.array([row[:finished] for row in rows])
        return self._request.concluded(whole["fields"], rmse, [first, *reports])

    def _whole(self, alphas: Any) -> WholePath:
        return WholePath(self._request, self._problem, self._limits, self._start, alphas)

    def _group(self, plan: Tree, group: int) -> Tree:
        numbers = np.array_split(np.arange(self._fold_count), plan["parts"] - 1)[group].tolist()
        falling = np.sort(plan["alphas"])[::-1][: plan["fitted"]]
        folds = [Fold(self._problem, self._limits, self._folds, number) for number in numbers]
        for turn, fold in enumerate(folds):
            with share_of_time(current_run(), len(folds) - turn):
                fold.advance(falling)
        reports = [report for fold in folds for report in fold.reports]
        errors = [np.array(fold.errors) for fold in folds]
        return {"errors": errors, "report": astuple(combined(reports)) if reports else None}


def split(request: Computation) -> PathParts | None:
    if isinstance(request, PathRequest) and request.cv is not None:
        return PathParts(request)
    return None
