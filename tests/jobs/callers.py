"""Jobs over plain HTTP."""

from pathlib import Path

import numpy as np

from benchmarks.service import family, wait_for

ASYNC = {"Prefer": "respond-async"}
PATIENCE = 300  # seconds: jobs give way to all other work on a loaded machine
SOFT = {"v": [3, -0.5, -2]}
THRESHOLDED = [2, 0, -1]
_DIGITS = np.random.default_rng(0).integers(-4, 5, size=(450, 450)).tolist()
# One task of a minute or more, with progress: some thousand SVDs.
ENDLESS = {
    "terms": [
        {"function": {"operator": "nuclear"}},
        {"function": {"operator": "l1", "weight": 0.1}, "offset": _DIGITS},
        {"function": {"operator": "tv2d", "weight": 0.1}},
    ],
    "shape": [450, 450],
    "tol": 1e-15,
    "max_iterations": 10**6,
}


def submit(service, route="/prox/l1", request=SOFT, headers=None, **options):
    """The job's address."""
    body = options or {"content" if isinstance(request, bytes) else "json": request}
    response = service.http.post(route, headers=ASYNC | (headers or {}), **body)
    assert response.status_code == 202, response.text
    return response.headers["location"]


def submit_endless(service, **more):
    return submit(service, "/solve/composite", ENDLESS | more)


def shown(service, job, headers=None):
    return service.http.get(job, headers=headers).json()


def result(service, job, headers=None):
    def finished():
        response = service.http.get(f"{job}/result", headers=headers)
        return response.status_code != 202 and response

    return wait_for(finished, PATIENCE)


def wait_for_progress(service, job):
    return wait_for(lambda: shown(service, job).get("progress"), PATIENCE)


def wait_for_level(service, name, value):
    wait_for(lambda: service.metric(f"proxserve_{name}") == value, PATIENCE)


def job_workers(service):
    return service.worker_pids("job_worker_started")


def engines(service):
    def command(pid):
        try:
            return Path(f"/proc/{pid}/cmdline").read_text()
        except (FileNotFoundError, ProcessLookupError):
            return ""

    return [pid for pid in family(service.process.pid) if "jobs.engine" in command(pid)]


def regression(rows, columns, seed=0):
    random = np.random.default_rng(seed)
    design = random.normal(size=(rows, columns))
    return design, design[:, :3] @ [3.0, -2.0, 1.0] + random.normal(size=rows)


def without_timings(reply):
    assert reply["timings"].keys() == {"decode_ms", "compute_ms", "total_ms"}
    return {name: reply[name] for name in reply if name != "timings"}
