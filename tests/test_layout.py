"""Each part of the package keeps to its place."""

import ast
import importlib
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import reference
from samples import assert_close

import xiarray as xa
from xiarray._backend import Backend, HashablePartial
from xiarray._core.base.status import Flag
from xiarray._plans import STATISTICS, Statistic
from xiarray._run.messages import MESSAGES
from xiarray._run.plan import Plan

PACKAGE = Path(xa.__file__).parent
LAYERS = [
    "_backend",
    "_core",
    "_inputs",
    "_run",
    "_plans",
    "_estimators",
    "_inference",
    "_tables",
]
CORE = [
    "base",
    "summaries",
    "engines",
    "statistics",
    "quadratic",
    "null",
    "neighbors",
    "residual_tests",
]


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
    refused = (
        set() if layer == "_backend" else {"jax", "torch", "cupy", "numba", "array_api_compat"}
    )
    if layer not in ("_backend", "_inputs", "_run", "_tables"):
        refused |= {"numpy", "scipy", "sklearn", "warnings"}
    for path in (PACKAGE / layer).rglob("*.py"):
        for top, *rest in (name.split(".") for name in imports(path)):
            assert top not in refused, path
            if top == "xiarray":
                assert rest[0] in LAYERS[: LAYERS.index(layer) + 1], path
                assert layer == "_backend" or rest[0] != "_backend" or len(rest) == 2, path


def test_the_folders_of_the_core_import_one_way():
    assert {path.name for path in (PACKAGE / "_core").glob("[a-z]*")} == set(CORE)
    for number, folder in enumerate(CORE):
        for path in (PACKAGE / "_core" / folder).rglob("*.py"):
            used = {name.split(".")[2] for name in imports(path) if "._core." in name}
            assert used <= set(CORE[: number + 1]), path


def test_no_two_files_or_classes_of_the_core_share_a_name():
    paths = list((PACKAGE / "_core").rglob("[a-z]*.py"))
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_text())))
    classes = [node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)]
    for names in ([path.name for path in paths], classes):
        assert [name for name, count in Counter(names).items() if count > 1] == []


def test_the_portable_backend_imports_no_particular_one():
    for path in (PACKAGE / "_backend" / "portable").glob("*.py"):
        for name in imports(path):
            assert not re.match(r"jax|torch|cupy|dask|xiarray\._backend\.(on_|select)", name), path


@pytest.mark.parametrize(
    ("library", "module", "name"),
    [
        ("numpy", "on_numpy.backend", "NumpyBackend"),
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


def test_the_manual_states_every_equation_that_the_core_names():
    docs = Path(__file__).parents[1] / "docs"
    manual = (docs / "definitions.md").read_text() + (docs / "algorithms.md").read_text()
    stated = set(re.findall(r"^(\(\w\.\d\)) ", manual, re.M))
    code = "".join(path.read_text() for path in (PACKAGE / "_core").rglob("*.py"))
    assert set(re.findall(r"(?<!\w)\([A-Z1-5]\.\d\)", code)) == stated


def test_a_new_statistic_is_one_entry(monkeypatch, rng):
    def product(be, sample, *, power, others):
        value = sample.mean(be, sample.masked(be, sample.x * sample.y) ** power)
        return value, *(be.xp.full_like(value, other) for other in others)

    def plan(*others):
        return lambda pair, power=1: Plan(
            HashablePartial.of(product, power=power, others=others), pair.n
        )

    uses = {"estimate": plan(), "permuted": plan(), "analytic": plan(np.log(0.25))}
    monkeypatch.setitem(STATISTICS, "product", Statistic(("power",), **uses, interval=plan(0.5)))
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
