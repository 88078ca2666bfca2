"""An upgrade that leaves numba's cache in place, tried on a small package of kernels."""

import json
import os
import subprocess
import sys

HELPERS = """
from numba.extending import register_jitable
from proxserve.core.numerics.kernels import F8, kernel
from package.deep import deepest

@kernel(F8())
def called():
    return {n}

@register_jitable
def inlined():
    return deepest()
"""
DEEP = """
from numba.extending import register_jitable

@register_jitable
def deepest():
    return {n}
"""
CONSTANTS = """
import numpy as np
NUMBER = ATTRIBUTE = {n}
TABLE = np.where(np.arange(2000) == 1000, {n}, 0.0)
KEPT = 7.0
"""
KERNELS = """
import json
import numpy as np
from proxserve.core.numerics.kernels import F8, kernel
from package import constants
from package.constants import KEPT, NUMBER, TABLE
from package.helpers import called, inlined

def by_kernel(): return called()
def by_helper_of_helper(): return inlined()
def by_constant(): return (lambda: NUMBER)()
def by_attribute(): return constants.ATTRIBUTE
def by_array(): return TABLE[1000]
def untouched(): return KEPT if np.isclose(KEPT, KEPT) else np.inf

def run():
    loops = by_kernel, by_helper_of_helper, by_constant, by_attribute, by_array, untouched
    kernels = [kernel(F8())(loop) for loop in loops]
    print(json.dumps([[k(), "loaded" if k.stats.cache_hits else "compiled"] for k in kernels]))
"""


def test_an_upgrade_compiles_again_just_the_kernels_that_it_changes(tmp_path):
    package = tmp_path / "package"
    package.mkdir()

    def install(number):
        sources = {"helpers": HELPERS, "deep": DEEP, "constants": CONSTANTS, "kernels": KERNELS}
        for name, source in sources.items():
            (package / f"{name}.py").write_text(source.format(n=number))

    def start(folder, **env):
        inherited = {name: os.environ[name] for name in os.environ if "NUMBA" not in name}
        command = [sys.executable, "-B", "-c", "from package.kernels import run; run()"]
        return json.loads(subprocess.check_output(command, cwd=folder, env=inherited | env))

    install(1.0)
    assert start(tmp_path) == [[1, "compiled"]] * 5 + [[7, "compiled"]]
    install(2.0)
    assert start(tmp_path) == [[2, "compiled"]] * 5 + [[7, "loaded"]]

    # As in the image: copied elsewhere, and read through ShippedCache.
    (image := tmp_path / "image").mkdir()
    package.rename(image / "package")
    shipped = {"NUMBA_CACHE_LOCATOR_CLASSES": "proxserve.core.numerics.kernels.ShippedCache"}
    assert start(image, **shipped) == [[2, "loaded"]] * 5 + [[7, "loaded"]]


DEFERRED = """
import json
from numba.extending import register_jitable
from proxserve.core.numerics.kernels import F8, announcing, kernel, last_first

news = []
with announcing(lambda: news.append("compiling")), last_first():
    @kernel(F8(F8))
    def doubled(x): return 2 * x

    @register_jitable
    def helper(n): return doubled(n)

    @kernel(F8())
    def caller(): return helper(2**62)

    assert not doubled.signatures

print(json.dumps([caller(), len(doubled.signatures), news]))
"""


def test_kernels_taken_last_first_keep_their_one_signature(tmp_path):
    (tmp_path / "deferred.py").write_text(DEFERRED)
    command = [sys.executable, "-B", "-c", "import deferred"]
    # Compiled for its caller's integer, `doubled` would overflow.
    for news in (["compiling"], []):
        assert json.loads(subprocess.check_output(command, cwd=tmp_path)) == [2.0**63, 1, news]
