import subprocess
import sys

import pytest

import proxserve


def modules_after(statement):
    program = f"import sys; {statement}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", program], text=True).split())


def test_the_client_loads_nothing_of_the_server():
    loaded = modules_after("from proxserve import *")
    assert not loaded & {"fastapi", "starlette", "numba", "pydantic", "scipy", "sklearn", "tqdm"}
    own = {name.split(".")[1] for name in loaded if name.startswith("proxserve.")}
    assert own == {"client", "local", "wire", "errors"}


def test_the_package_alone_loads_no_client():
    assert not modules_after("from proxserve import __version__, errors") & {"httpx", "numpy"}


def test_only_public_names_are_exported():
    assert set(proxserve.__all__) <= set(dir(proxserve))
    with pytest.raises(AttributeError):
        _ = proxserve.Record
