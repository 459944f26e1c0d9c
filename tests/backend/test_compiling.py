"""When Numba is loaded, and how its loops live in a process: the cache, a fork, an interrupt."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import xiarray as xa

START = """
import sys, numpy as np, xiarray as xa
x, noise = np.random.default_rng(0).normal(size=(2, 100_000))
y = x + noise
"""
WITHOUT_NUMBA = "import sys; sys.modules['numba'] = None"
pytestmark = pytest.mark.usefixtures("compiled")


def printed(*programs, **options):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", "\n".join(programs)]
    return subprocess.check_output(command, text=True, timeout=200, **options).split()


def test_only_large_work_loads_numba():
    program = """
def loaded(): print("numba" in sys.modules)
for function in (xa.xi_plus, xa.confidence_interval, xa.independence_test):
    function(x[:400], y[:400])
loaded()
with xa.config(engine="numpy"):
    xa.independence_test(x, y)
loaded()
xa.xi_plus(x[:1000], y[:1000])
loaded()
"""
    assert printed(START, program) == ["False", "False", "True"]


def test_the_choice_ignores_earlier_calls():
    small = "print(xa.xi_plus(x[:600], y[:600]).hex())"
    before, after = printed(START, small, "xa.xi_plus(x, y)", small)
    assert before == after


@pytest.mark.parametrize(
    "obstacle", [WITHOUT_NUMBA, "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'"]
)
def test_without_numba(obstacle):
    program = """
default = xa.xi_plus(x, y)
with xa.config(engine="numpy"):
    print(default == xa.xi_plus(x, y))
try:
    xa.config(engine="numba").__enter__()
except ImportError as error:
    print("xiarray[numba]" in str(error))
"""
    assert printed(obstacle, START, program) == ["True", "True"]


def test_a_later_process_compiles_nothing():
    program = """
from numba.core import event
with event.install_recorder("numba:run_pass") as passes:
    xa.xi_debiased(x, y)
    x.flags.writeable = False
    xa.xi_debiased(np.c_[x, x][::50], y[::50].astype("f4"))
print(len(passes.buffer))
"""
    printed(START, "xa.xi_debiased(x, y)")
    assert printed(START, program) == ["0"]


@pytest.mark.slow
def test_an_install_where_nothing_can_be_written(tmp_path):
    # Permissions would not stop a superuser. A file in the place of each folder stops anyone.
    package = tmp_path / "xiarray"
    shutil.copytree(Path(xa.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for layer in ("_backend", "_sums"):
        (blocked := package / layer / "__pycache__").touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    program = "print(xa.__file__, xa.xi_plus(x, y), 'numba' in sys.modules)"
    path, value, loaded = printed(START, program, cwd=tmp_path, env=os.environ | homes)
    assert Path(path).resolve().is_relative_to(package.resolve())
    assert (value, loaded) == (*printed(START, "print(xa.xi_plus(x, y))"), "True")
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_forked_child_has_threads_of_its_own():
    program = """
import multiprocessing, threading
def work(_):
    with xa.config(workers=3):
        return xa.xi_debiased(x, y), threading.active_count() > 1
expected = work(None)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(work, range(2)) == [expected] * 2, expected[1])
"""
    assert printed(START, program) == ["True", "True"]


def test_ctrl_c_ends_a_sweep_and_leaves_the_engine_usable():
    program = """
import os, signal
from xiarray._sums.sweep import Sweep
signal.signal(signal.SIGINT, signal.default_int_handler)
expected, sums, windows = xa.xi_plus(x, y), Sweep.sums, []

def interrupting(*arguments):
    windows.append(None)
    if len(windows) == 3:
        os.kill(os.getpid(), signal.SIGINT)
    return sums(*arguments)

Sweep.sums = interrupting
try:
    with xa.config(workers=2):
        xa.xi_plus(x, y, bandwidth=1e-9)  # It has over a hundred windows.
except KeyboardInterrupt:
    print(len(windows) < 20, xa.xi_plus(x, y) == expected)
"""
    assert printed(START, program) == ["True", "True"]
