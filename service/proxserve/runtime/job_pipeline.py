"""The pipeline in a worker for jobs: a request's own, which may also be run in parts.

A job's reply is kept as MessagePack, the one form from which the others can be made.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import msgpack
import numpy as np

from proxserve.core.run import current_run
from proxserve.errors import Failure, Overloaded, UnknownRef
from proxserve.runtime import array_file
from proxserve.runtime.pipeline import Observer, Pipeline, Stopwatch
from proxserve.runtime.tasks import JobTask, Outcome, Task
from proxserve.schemas.base import Computation
from proxserve.schemas.lasso.parts import split
from proxserve.schemas.warnings import warnings_of
from proxserve.wire.decoding import Bytes
from proxserve.wire.encoding import encode
from proxserve.wire.forms import DTYPES
from proxserve.wire.media import MSGPACK


class JobPipeline(Pipeline):
    def _carry_out(
        self, task: Task, take_body: Callable[[], Bytes], observer: Observer, watch: Stopwatch
    ) -> Outcome:
        assert isinstance(task, JobTask)
        if task.stage == "refs":
            return Outcome(encode(self._refs(task, take_body()), MSGPACK), MSGPACK)
        if task.stage == "convert":
            return Outcome(encode(_unpacked(take_body()), task.reply_type), task.reply_type)
        if task.stage == "restore":
            self.store.put(array_file.mapped_array(take_body()))
            return Outcome()
        self._inputs: list[Any] = []
        self._is_split = False

        def after_inputs() -> Bytes:
            body = take_body()
            assert isinstance(body, bytearray)
            for size in task.input_sizes:
                self._inputs.append(_unpacked(body[:size]))
                del body[:size]
            return body

        try:
            outcome = self._compute(
                replace(task, reply_type=MSGPACK), after_inputs, observer, watch
            )
        finally:
            self._inputs.clear()
        return replace(outcome, status=202) if self._is_split and not outcome.code else outcome

    def _reply(self, request: Computation, task: Task, watch: Stopwatch) -> Mapping[str, Any]:
        assert isinstance(task, JobTask)
        if (parts := split(request)) is None:
            return request.answer()
        if task.stage == "start":
            self._is_split = True
            return parts.plan()
        plan, *replies = self._inputs
        if task.stage == "part":
            current_run().deadline -= task.spent
            return parts.compute(plan, task.part, task.parts_left)
        watch.backdate(task.spent)
        return {**parts.join(replies), **warnings_of(request)}

    def _refs(self, task: Task, body: Bytes) -> list[str]:
        """The stored arrays that a body names. Any other fault in it is the job's own outcome."""
        refs = set()

        def load(ref: str) -> Any:
            array = self.store.get(ref)
            refs.add(ref)
            return array

        self.load_ref = load
        try:
            self._decode(task, body)
        except (UnknownRef, Overloaded):
            raise
        except Failure:
            pass
        finally:
            self.load_ref = self.store.get
        return sorted(refs)


def _unpacked(reply: Bytes) -> Any:
    """The inverse of `encode`, for what it wrote itself. A sparse matrix stays a mapping."""

    def array(fields: dict[str, Any]) -> Any:
        if fields.keys() != {"dtype", "shape", "data"}:
            return fields
        return np.frombuffer(fields["data"], DTYPES[fields["dtype"]]).reshape(fields["shape"])

    return msgpack.unpackb(reply, object_hook=array)
