"""Which replicas have died. DBOS can requeue their work, but leaves this to its hosted service.

Each replica counts its beats in a row of its own, and watches the others' counts. No clocks are
compared, and an outage of the database, in which nobody watches, makes nobody look dead.
"""

import secrets

import sqlalchemy as sa
from dbos import DBOS, DBOSClient

from proxserve.jobs.engine.tables import REPLICAS
from proxserve.runtime import logs

MOST_MISSED_BEATS = 10


class Replica:
    def __init__(self, database: sa.Engine, dbos: DBOSClient) -> None:
        self.id = secrets.token_hex(8)
        self._database = database
        self._dbos = dbos
        self._seen: dict[str, tuple[int, int]] = {}  # each one's beats, and those missed since

    def beat(self) -> None:
        own = REPLICAS.update().filter_by(id=self.id).values(beats=REPLICAS.c.beats + 1)
        with self._database.begin() as connection:
            if not connection.execute(own).rowcount:
                connection.execute(REPLICAS.insert().values(id=self.id, beats=0))

    def leave(self) -> None:
        self._strike_off(REPLICAS.c.id == self.id)

    def outlive_all(self) -> None:
        self._strike_off(REPLICAS.c.id != self.id)

    def take_over(self) -> None:
        """Requeue the tasks of replicas that have left, or fallen silent."""
        # Read first, since a replica has its row before it has any task.
        running = self._dbos.list_workflows(status="PENDING", load_input=False, load_output=False)
        with self._database.connect() as connection:
            rows = connection.execute(REPLICAS.select()).all()
        before, self._seen = self._seen, {}
        for replica, beats in rows:
            earlier, missed = before.get(replica, (None, 0))
            missed = missed + 1 if beats == earlier else 0
            if missed < MOST_MISSED_BEATS:
                self._seen[replica] = beats, missed
            else:
                self._strike_off(REPLICAS.c.id == replica)
        dead = {str(workflow.executor_id) for workflow in running} - {self.id, *self._seen}
        if dead and (tasks := DBOS.recover_workflows(sorted(dead))):
            logs.log("warning", "job_tasks_taken_over", count=len(tasks))

    def _strike_off(self, which: sa.ColumnElement[bool]) -> None:
        with self._database.begin() as connection:
            connection.execute(REPLICAS.delete().where(which))
