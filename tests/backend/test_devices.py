"""What each library's devices and transforms ask of us, as far as a CPU can show."""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
import reference
import sklearn
from samples import assert_close, identifiers_expected

import xiarray as xa
from xiarray import report
from xiarray._backend import on_device_of
from xiarray._data.tables import read_tables

pytestmark = pytest.mark.usefixtures("plain_numpy")

TESTS = Path(__file__).parents[1]
ESTIMATORS = {
    "xi_plus": xa.xi_plus,
    "fast": partial(xa.xi_plus, method="fast", nan_policy="omit"),
    "binned": partial(xa.xi_debiased, method="binned"),
    "xi_chatterjee": xa.xi_chatterjee,
    "xi_debiased": xa.xi_debiased,
    "xi_general": partial(xa.xi_general, l=1),
    "mv_index": lambda x, y: xa.mv_index(x > 0, y),
    "xi_conditional": lambda x, y: xa.xi_conditional(x, y, given=x * x),
    "codec": partial(xa.codec, rng=0),
    "conditional_cdf": partial(xa.conditional_cdf, at=[0.0, 1.0], thresholds=[0.5]),
    "test": lambda x, y: xa.independence_test(x, y).pvalue,
    "interval": lambda x, y: xa.confidence_interval(x, y).high,
}


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def test_the_cupy_backend_on_a_stand_in():
    paths = [str(TESTS / "stand_in"), *filter(None, [os.environ.get("PYTHONPATH")])]
    command = [sys.executable, "-m", "pytest", str(TESTS), "-p", "no:cacheprovider", "--no-skips"]
    command += ["--libraries", "cupy", "-m", "on_library", "-o", "python_files=test_*.py checks.py"]
    # AnnData would import all of CuPy.
    command += [
        f"--ignore={TESTS / 'data' / name}" for name in ("test_anndata.py", "test_containers.py")
    ]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-5000:]
    assert "checks.py ." in run.stdout
    assert "test_xi_plus.py ." in run.stdout


def test_jax_keeps_the_budget_on_a_broadcast_batch():
    rows = jax.ShapeDtypeStruct((200, 100_000), np.float64)
    crossed = jax.jit(lambda x, y: xa.xi_chatterjee(x[:, None], y[None], axis=-1))
    with xa.config(memory=2**28):
        assert crossed.lower(rows, rows).compile().memory_analysis().temp_size_in_bytes < 2**28


@pytest.mark.parametrize("statistic", ["chatterjee", "xi_plus"])
def test_a_wide_table_under_jit_is_one_program_within_the_budget(statistic):
    def lowered(columns, **settings):
        table = jax.ShapeDtypeStruct((20_000, columns), np.float64)
        with xa.config(**settings):
            return jax.jit(partial(xa.pairwise, statistic=statistic)).trace(table)

    assert len(lowered(120).jaxpr.eqns) <= 1.5 * len(lowered(12).jaxpr.eqns)
    compiled = lowered(120, memory=2**28).lower().compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**28


def test_repeated_calls_on_jax_give_the_same_digits(rng):
    x, y = rng.normal(size=(2, 71))
    found = {float(xa.xi_plus(*jax.numpy.array([x, y]))) for _ in range(40)}
    assert len(found) == 1
    assert_close(found.pop(), reference.xi_plus(x, y))


def test_one_gap_costs_only_its_own_column(lib, rng):
    table = rng.normal(size=(30, 4))
    table[3, 2] = np.nan
    table = lib.convert(table)
    with on_device_of([table]):
        traits = read_tables(table, None)[1].traits
    assert [each.complete for each in traits] == [True, True, False, True]


def test_codec_on_one_column_has_no_limit(lib, rng):
    x, e = rng.normal(size=(2, 300))
    with xa.config(max_pairs=1000):
        found = lib(xa.codec, np.append(x, np.nan), np.append(x + e, 0), nan_policy="omit", rng=0)
    assert_close(found, reference.codec(x, x + e))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_torch_vmap(torch, rng, name):
    function, (x, e) = ESTIMATORS[name], rng.normal(size=(2, 2, 3, 60))
    y = x[0] + e[0]
    found = torch.vmap(torch.vmap(function), in_dims=(1, None))(
        torch.asarray(x.swapaxes(0, 1)), torch.asarray(y)
    )
    assert_close(found, [[function(*pair) for pair in zip(row, y, strict=True)] for row in x], 1e-8)


@pytest.mark.parametrize("features", [(), (4,)])
def test_gradients_through_torch_vmap(torch, rng, features):
    x, y = (torch.asarray(rng.normal(size=(3, 40, *each))) for each in (features, ()))
    xi_plus = partial(xa.xi_plus, bandwidth=1.5, feature_axis=-1 if features else None)
    leaf = x.clone().requires_grad_()
    (expected,) = torch.autograd.grad(xi_plus(leaf, y, axis=1).sum(), leaf)
    assert_close(torch.autograd.grad(torch.vmap(xi_plus)(leaf, y).sum(), leaf)[0], expected)
    assert_close(torch.vmap(torch.func.grad(xi_plus))(x, y), expected)
    assert_close(torch.func.grad(lambda x: torch.vmap(xi_plus)(x, y).sum())(x), expected)


@pytest.mark.parametrize("shape", [(3000,), (60, 4)])
def test_forward_mode_on_torch(torch, rng, shape):
    (x, step), y = (
        torch.asarray(rng.normal(size=(2, *shape))),
        torch.asarray(rng.normal(size=shape[0])),
    )
    function = partial(xa.xi_plus, y=y, bandwidth=1.5, feature_axis=1 if x.ndim == 2 else None)
    expected = (torch.func.grad(function)(x) * step).sum()
    assert abs(expected) > 1e-7
    assert_close(torch.func.jvp(function, (x,), (step,))[1], expected)
    mapped = torch.func.jvp(torch.vmap(function), (x[None],), (step[None],))[1]
    assert_close(mapped[0], expected)


@pytest.mark.libraries("torch", "torch-cuda")
@pytest.mark.filterwarnings("ignore::xiarray.GradientWarning")
@pytest.mark.parametrize("name", ["xi_plus", "fast debiased", "codec"])
def test_torch_transforms_on_its_devices(lib, torch, rng, name):
    """A kernel cannot borrow a wrapped tensor, and a generator must lie with its draws."""
    function = (ESTIMATORS | {"fast debiased": partial(xa.xi_debiased, method="fast")})[name]
    x, e = rng.normal(size=(2, 3, 60))
    expected = [function(*pair) for pair in zip(x, x + e, strict=True)]

    def loss(x, y):
        value = function(x, y)
        return value * x.sum(), value.detach()

    with_slope = torch.func.grad(loss, has_aux=True)
    assert_close(lib(torch.vmap(function), x, x + e), expected, 1e-8)
    assert_close(lib(lambda *a: with_slope(*a)[1], x[0], (x + e)[0]), expected[0], 1e-8)
    if "fast" not in name:  # Its shapes follow values, which are hidden under both transforms.
        both = torch.vmap(with_slope, randomness="same")
        assert_close(lib(lambda *a: both(*a)[1], x, x + e), expected, 1e-8)
    with torch.inference_mode():
        assert_close(lib(function, x[0], (x + e)[0]), expected[0], 1e-8)


@pytest.mark.libraries("cupy", "torch-cuda")
def test_a_gpu_without_kernels(lib, rng):
    x, e = rng.normal(size=(2, 2, 3000))
    y = (np.sin([[1], [60]] * x) + 0.3 * e).round(1)
    expected = xa.confidence_interval(x, y, axis=1)
    with xa.config(engine="numpy"):
        assert_close(lib(xa.confidence_interval, x, y, axis=1, method="fast"), expected, 1e-8)


def test_the_command_for_a_gpu_goes_on_after_a_failure(torch, tmp_path):
    """On CPU devices. SciPy cannot take the stand-in's arrays, which makes the failure."""
    command = [sys.executable, str(TESTS.parent / "bench" / "gpu.py"), "--cpu", f"--out={tmp_path}"]
    command += ["--parts", "tests", "times", "--libraries", "cupy", "torch", "jax"]
    command += ["--most-rows=300", "--only=SciPy|xi_plus; (normal|ties)", "--tests=by_hand"]
    environment = os.environ | {"PYTHONPATH": str(TESTS / "stand_in")}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    found, problems = run.stdout.split("## Problems")
    assert run.returncode == 1
    assert "- cupy, SciPy" in problems
    assert all("SciPy" in line for line in problems.strip().splitlines())
    assert found.count("passed") == 3
    assert re.search(r"xi_plus; ties; 300( \| [\d.]+ m?s, \de[-+]\d\d){3}", found)


NO_GRADIENT = {
    "xi_debiased": xa.xi_debiased,
    "xi_chatterjee": xa.xi_chatterjee,
    "codec": xa.codec,
    "xi_conditional": xa.xi_conditional,
    "ranks": partial(xa.xi_plus, rank_x=True),
    "classes": partial(xa.xi_plus, categorical=True),
    "as y": lambda x, y: xa.xi_plus(y, x),
    "a table": lambda x, y: xa.pairwise(x, y)[0, 0],
}


@pytest.mark.parametrize("name", NO_GRADIENT)
@identifiers_expected
def test_no_gradient_means_a_warning(torch, rng, name):
    function, (x, y) = NO_GRADIENT[name], rng.normal(size=(2, 50))
    leaf = torch.tensor(x, requires_grad=True)
    with pytest.warns(
        xa.GradientWarning, match="no gradient in `y`" if name == "as y" else "in `x`"
    ):
        assert_close(function(leaf, torch.asarray(y)), function(x, y))
    with pytest.warns(xa.GradientWarning, match="no gradient"):
        torch.func.jvp(lambda x: function(x, torch.asarray(y)), (leaf.detach(),), (leaf.detach(),))
    with torch.no_grad():
        function(leaf, torch.asarray(y))
    with pytest.warns(xa.GradientWarning, match="no gradient"):
        jax.eval_shape(jax.grad(function), *jax.numpy.array([x, y]))


def torch_operations(torch, call):
    from torch.utils._python_dispatch import TorchDispatchMode

    seen = []

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            seen.append((operation, args))
            return operation(*args, **kwargs or {})

    with Recorder():
        call()
    return seen


def test_torch_uploads_no_scalar_to_compare_with(torch, rng):
    x, y = torch.asarray(rng.normal(size=(2, 20_000)))
    seen = torch_operations(torch, lambda: xa.independence_test(x, y))
    extremes = [args for op, args in seen if op.__name__.startswith(("maximum", "minimum"))]
    assert extremes
    assert all(tensor.ndim for args in extremes for tensor in args)


@pytest.mark.parametrize("statistic", ["xi_plus", "chatterjee", "multiscale"])
def test_the_tests_need_nothing_that_mps_lacks(torch, rng, statistic):
    """By PyTorch's own list of kernels. Eigenvalues are asked of the CPU."""
    import torchgen
    import yaml

    from xiarray._backend.on_torch import NO_EIGENVALUES

    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    table = {f["func"].split("(")[0]: f for f in yaml.load(path.read_text(), loader)}

    def has_mps(name):
        entry = table[table[name].get("structured_delegate", name)]
        keys = ", ".join([*entry.get("dispatch", {}), *table[name].get("dispatch", {})])
        return "CUDA" not in keys.split(", ") or bool({"MPS"} & set(keys.split(", ")))

    x, y = torch.asarray(rng.normal(size=(2, 2000)).round(2))
    seen = torch_operations(torch, lambda: xa.independence_test(x, y, statistic=statistic))
    names = {op.__name__.removesuffix(".default") for op, _ in seen}
    assert {name for name in names if not has_mps(name)} == {"_linalg_eigh"}
    assert "mps" in NO_EIGENVALUES


def test_the_selector_takes_tensors(torch, rng, monkeypatch):
    X = rng.normal(size=(300, 4))
    y, tensor = X[:, 1] * X[:, 3], torch.asarray(X)
    selector = xa.sklearn.FOCISelector(random_state=0).fit(tensor, torch.asarray(y))
    assert sorted(selector.selected_.tolist()) == [1, 3]
    assert_close(selector.transform(tensor), X[:, [1, 3]])
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    with sklearn.config_context(array_api_dispatch=True):
        kept = selector.fit_transform(tensor, torch.asarray(y))
    assert torch.equal(kept, tensor[:, [1, 3]])


def test_the_report(torch, capsys):
    report.main(["--rows", "400", "--only", "torch"])
    _, _, title, _, *lines = capsys.readouterr().out.splitlines()
    assert title.startswith("PyTorch")
    assert len(lines) == len(report._CALLS)
    assert max(float(line[32:43]) for line in lines) < 1e-6
