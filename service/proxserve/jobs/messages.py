"""What the server and the engine's process both know. They exchange frames, by `kind`:

    the server calls  tick, submit, status, result, delete  and gets `reply` or `refusal`
    the engine sends  run, and perhaps stop                 and gets `progress`, then `outcome`

A frame's `id` pairs it with its answer. The server's last frame, if it stops cleanly, is `leave`.
"""

from dataclasses import dataclass

NO_SUCH_JOB = "this key has no job with this id: it may have expired, or been deleted"
DATABASE_DOWN = "the database of jobs cannot be used; requests without `Prefer` do not need it"
SPLIT = 202
"""The status of a first task whose reply is no answer, but a plan of parts."""
TICK_SECONDS = 1.0
SECONDS_TO_LEAVE = 2


@dataclass(frozen=True)
class Config:
    """The server's first frame."""

    url: str
    is_private: bool  # no other replica has the database open
    store_dir: str
    workers: int
    max_jobs: int
    job_bytes: int
    retention_seconds: float
    log_level: str
