"""Importing, the extras, and every example that a user can read."""

import doctest
import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference
from samples import assert_close

import xiarray as xa

ROOT = Path(__file__).parents[1]
PUBLIC = [
    member
    for module in (xa, xa.theory, xa.simulate, xa.plot, xa.sklearn)
    for member in map(vars(module).get, module.__all__)
    if callable(member) and not (isinstance(member, type) and issubclass(member, tuple | Warning))
]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]


def test_importing_loads_no_extra():
    program = "import sys, xiarray as xa; xa.xi_plus([1, 2, 3], [1, 3, 2]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    extras = {"jax", "torch", "cupy", "sklearn", "matplotlib", "pandas", "polars", "scipy.stats"}
    assert not {*extras, "dask", "xarray", "anndata", "pyarrow", "numba"}.intersection(loaded)


def test_importing_and_small_calls_allocate_no_large_block():
    """Freeing one would change how glibc treats the whole process's memory."""
    program = """
import tracemalloc, array_api_extra, narwhals.stable.v2, numpy
tracemalloc.start()
import xiarray as xa
xa.xi_plus(range(100), range(100))
now, peak = tracemalloc.get_traced_memory()
print(peak - now)
"""
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 2**20


def test_a_missing_extra_is_named(monkeypatch):
    for module in ("sklearn", "matplotlib", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "xiarray.sklearn")
    monkeypatch.delattr(xa, "sklearn")
    with pytest.raises(ImportError, match=r"xiarray\[sklearn\]"):
        xa.sklearn.xi_classif([[1], [2]], [0, 1])
    with pytest.raises(ImportError, match=r"xiarray\[plot\]"):
        xa.plot.matrix(np.eye(2))


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__name__)
def test_docstring_examples(function):
    test = doctest.DocTestParser().get_doctest(
        function.__doc__, {"np": np, "xa": xa}, function.__name__, None, 0
    )
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    assert attempted
    assert not failed


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__name__)
def test_the_reference_can_show_each_parameter(function):
    """An entry shared by several would show the first one's type and default for all."""
    parameters = inspect.signature(function).parameters
    section = re.search(r"^Parameters\n-+\n(.*?)\n\n", inspect.getdoc(function), re.S | re.M)
    entries = re.findall(r"^\**(\S.*?)(?: : .*)?$", section[1] if section else "", re.M)
    assert entries == [name for name in parameters if name in entries]
    for default in (p.default for p in parameters.values() if p.default is not p.empty):
        assert isinstance(default, str | int | float | tuple | None)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manual_examples(page, capsys):
    """A comment after a `print`, or one that begins with `# |`, is what it must print."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
    exec(code, {})
    promised = re.findall(r"^(?:\s*print\(.*\)  #|# \|) (.*)$", code, re.M)
    assert promised
    assert list(map(str.rstrip, capsys.readouterr().out.splitlines())) == promised


def test_the_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"))
    assert re.search(
        r"flipper_length_mm accounts for 57%.*xi_debiased +0\.41\d in",
        capsys.readouterr().out,
        re.S,
    )


def test_the_causal_graph(capsys):
    runpy.run_path(str(ROOT / "examples" / "causal_graph.py"), run_name="__main__")
    truth, fisher, ours = (
        line.split(":")[1].strip() for line in capsys.readouterr().out.splitlines()
    )
    assert fisher != truth == ours


def test_equation_3_2_by_hand(lib, rng):
    by_hand = runpy.run_path(str(ROOT / "examples" / "equation_3_2.py"))["xi_plus"]
    x, y = rng.normal(size=(2, 50)).round(1)
    assert_close(lib.inner(by_hand, x, y), reference.xi_plus(x, y))


def test_equation_3_2_as_a_script(capsys):
    runpy.run_path(str(ROOT / "examples" / "equation_3_2.py"), run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert {"numpy", "jax.numpy"} <= {row[0] for row in rows}
    assert len({value for row in rows for value in row[1:]}) == 1


def test_the_papers_tables(tmp_path, monkeypatch, capsys):
    plot = tmp_path / "plot.png"
    monkeypatch.setattr(sys, "argv", ["", "--replications=3000", "--sizes=20", f"--plot={plot}"])
    runpy.run_path(str(ROOT / "examples" / "paper_tables.py"), run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if " 20 " in line]
    assert len(rows) == 8
    assert all(abs(float(row[2]) - float(row[3])) < 0.025 for row in rows)
    assert {row[0] for row in rows if row[-1] == "differs"} <= {"0.5", "0.8"}
    assert plot.stat().st_size > 10_000
