"""Each part of the package keeps to its place."""

import ast
import importlib
import re
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import reference
from samples import assert_close

import xiarray as xa
from xiarray._backend import Backend, HashablePartial
from xiarray._data.flags import MESSAGES, Flag
from xiarray._estimators.losses import Estimate
from xiarray._inference.pvalues import Tested as Result
from xiarray._inference.statistics import STATISTICS, Statistic
from xiarray._run.evaluate import Plan

PACKAGE = Path(xa.__file__).parent
LAYERS = ["_backend", "_data", "_sums", "_fits", "_run", "_estimators", "_inference", "_tables"]
# Each of these is imported only when it is used.
COMPILERS = {"numba": "_numba", "cupy": "_cuda", "cupyx": "_cuda"}


def imports(path):
    """The absolute names of the modules that a file imports."""
    package = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = package[: len(package) + 1 - node.level] if node.level else ()
            yield from (".".join(filter(None, (*parents, node.module, a.name))) for a in node.names)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*LAYERS, "plot"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for top, *rest in (name.split(".") for name in imports(path)):
            assert top != "xiarray" or rest[0] in LAYERS[: LAYERS.index(layer) + 1], path


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_only_the_backend_and_compiled_loops_know_a_library(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        is_compiled = path.stem.endswith(tuple(COMPILERS.values()))
        for top, *rest in (name.split(".") for name in imports(path)):
            assert top not in ("jax", "torch", "array_api_compat"), path
            assert path.stem.endswith(COMPILERS.get(top, "")), path
            assert is_compiled or rest[:1] != ["_backend"] or len(rest) == 2, path


def test_a_compiled_loop_lies_beside_the_code_that_it_replaces():
    for suffix in set(COMPILERS.values()):
        for path in (PACKAGE / "_sums").glob(f"*{suffix}.py"):
            assert "(__name__" in path.with_stem(path.stem.removesuffix(suffix)).read_text()


def test_no_two_classes_share_a_name():
    nodes = (node for path in PACKAGE.rglob("*.py") for node in ast.parse(path.read_text()).body)
    names = [node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_the_portable_backend_imports_no_particular_one():
    for name in ("arrays", "backend", "loops", "numerics", "random", "sorting"):
        for used in imports(PACKAGE / "_backend" / f"{name}.py"):
            assert not re.match(r"jax|torch|cupy|dask|xiarray\._backend\.(on_|select)", used), name


@pytest.mark.parametrize(
    ("library", "module", "name"),
    [
        ("numpy", "on_numpy", "NumpyBackend"),
        ("jax", "on_jax.backend", "JaxBackend"),
        ("torch", "on_torch", "TorchBackend"),
        ("cupy", "on_cupy", "CupyBackend"),
    ],
)
def test_a_library_only_overrides_the_portable_interface(library, module, name):
    pytest.importorskip(library)
    backend = getattr(importlib.import_module(f"xiarray._backend.{module}"), name)
    parts = ("sorting", "loops", "numerics", "random")
    pairs = [(getattr(backend, part).func, getattr(Backend, part).func) for part in parts]
    for tuned, portable in [(backend, Backend), *pairs]:
        assert issubclass(tuned, portable)
        assert {name for name in dir(tuned) if name[0] != "_"} <= set(dir(portable))


def test_every_flag_has_a_warning():
    assert set(MESSAGES) == set(Flag)


def test_the_manual_states_every_equation_that_the_code_names():
    docs = Path(__file__).parents[1] / "docs"
    manual = (docs / "definitions.md").read_text() + (docs / "algorithms.md").read_text()
    stated = set(re.findall(r"^(\(\w\.\d\)) ", manual, re.M))
    code = "".join(path.read_text() for path in PACKAGE.glob("_*/*.py"))
    of_the_paper = {"(4.2)", "(4.3)"}  # Members of the family (4.1).
    assert set(re.findall(r"(?<!\w)\([A-Z1-5]\.\d\)", code)) - of_the_paper == stated


def test_a_new_statistic_is_one_entry(monkeypatch, rng):
    def product(be, sample, *, power, kind, others):
        value = sample.mean(be, sample.masked(be, sample.x * sample.y) ** power)
        return kind(value, *(be.xp.full_like(value, each) for each in others)) if kind else value

    def plan(kind=None, *others):
        return lambda pair, power=1: Plan(
            HashablePartial.of(product, power=power, kind=kind, others=others), pair.n
        )

    uses = {"estimate": plan(), "permuted": plan(), "analytic": plan(Result, np.log(0.25))}
    uses["interval"] = plan(Estimate, 0.5, 0, 0, np.inf)
    monkeypatch.setitem(STATISTICS, "product", Statistic(("power",), **uses))
    x, named = rng.normal(size=(40, 3)), {"statistic": "product"}
    x[0, 1], y = np.nan, x[:, 2]
    expected = reference.each(lambda x, y: np.mean((x * y) ** 3), x.T, [y] * 3)

    assert_close(xa.pairwise(x, y, power=3, **named)[:, 0], expected)
    assert_close(xa.screen(x, y, power=3, **named)[:2], [expected, [0.25] * 3])
    test = xa.independence_test(y, y, method="permutation", n_resamples=99, rng=0, **named)
    assert_close(test, (np.mean(y * y), 0.01))
    assert_close(xa.confidence_interval(y, y, **named)[::3], (np.mean(y * y), 0.5))
    with pytest.raises(TypeError, match="`kernel` is not an option of 'product'"):
        xa.independence_test(y, y, kernel="gaussian", **named)


def test_the_contributors_page_traces_a_call_truly(compiled, rng):
    page = (Path(__file__).parents[1] / "docs" / "contributing.md").read_text()
    # The first is a decorator, which is known by its wrapper.
    steps = re.findall(
        r"^\| \d+ \| `(\S+\.py)`: `(\w+)`", page.replace("takes_frames", "by_column"), re.M
    )
    called = []

    def listen(frame, event, _):
        path = Path(frame.f_code.co_filename)
        if event == "call" and path.is_relative_to(PACKAGE):
            called.append((path.relative_to(PACKAGE).as_posix(), frame.f_code.co_name))

    x, y = rng.normal(size=(2, 1000))
    xa.xi_plus(x, y)  # Numba compiles here.
    sys.setprofile(listen)
    try:
        xa.xi_plus(x, y)
    finally:
        sys.setprofile(None)
    assert len(steps) == 10
    assert [step for step in dict.fromkeys(called) if step in steps] == steps
