"""Each library's tuned primitives against the portable ones, or against NumPy's plain calls."""

from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter

import numpy as np
import pytest
import threadpoolctl
from samples import assert_close
from scipy import special

import xiarray as xa
from xiarray._backend import Backend, backend_of, host_backend, packed_sort

PORTABLE = Backend(np, "cpu", np.float64, np.int64, host_backend().settings)


def primitive(name, *extra):
    return lambda *arrays: attrgetter(name)(backend_of({"x": arrays[0]}))(*arrays, *extra)


def sort_cases(rng, shape):
    steps = rng.integers(40, size=shape)
    last_bits = (1 + steps * 2.0**-52) * rng.choice([-1e300, -1, 1e-300, 1, 3], shape)
    edges = [0.0, -0.0, np.inf, -np.inf, 2.3e-308, 1.7e308, -1.7e308]
    return {
        "last bits": last_bits,
        "few last bits": np.where(steps < 3, last_bits, rng.normal(size=shape)),
        "edges": rng.choice(edges, shape),
        "untied": rng.normal(size=shape),
        "float32": (steps - 20).astype(np.float32) / 7,
        "float32 edges": rng.choice([*edges[:4], 1.2e-38, 3.4e38, -3.4e38], shape).astype("f4"),
        "int64": rng.choice([-(2**63), 2**53, 2**63 - 41], shape) + steps,
        "int8": (steps - 20).astype(np.int8),
        "uint8": (6 * steps).astype(np.uint8),
    }


@pytest.mark.parametrize("shape", [(1, 3000), (3, 500)])
def test_argsort_is_stable_and_exact(lib, rng, shape):
    for name, values in sort_cases(rng, shape).items():
        order = lib.inner(primitive("sorting.argsort"), values)
        np.testing.assert_array_equal(order, np.argsort(values, kind="stable"), name)


@pytest.mark.parametrize("shape", [(1, 3000), (3, 500), (700, 2), (1, 2**17 + 1), (2, 70_000)])
def test_packed_sort_finds_exactly_the_ties(rng, shape):
    wide = rng.choice(np.array([0, 2**63, 2**64 - 9], np.uint64), shape)
    cases = sort_cases(rng, shape) | {"uint64": wide + rng.integers(9, size=shape, dtype=np.uint64)}
    cases |= {"float16": cases["float32"].astype("f2"), "big-endian": cases["edges"].astype(">f8")}
    for name, values in cases.items():
        for layout in (values, np.asfortranarray(values)):
            order, begins = host_backend().sorting.sort_runs(layout)
            expected_order, expected_begins = PORTABLE.sorting.sort_runs(values)
            np.testing.assert_array_equal(order, expected_order, name)
            np.testing.assert_array_equal(True if begins is None else begins, expected_begins, name)


@pytest.mark.parametrize("workers", [1, 3])
def test_long_gathers_and_scatters_shared_between_threads(rng, workers):
    values = rng.normal(size=(1, 2**19 + 1))
    order, ascending = np.argsort(values), np.sort(values)
    with xa.config(workers=workers):
        assert_close(host_backend().take(values, order), ascending, 0)
        assert_close(host_backend().sorting.unsort(order, ascending), values, 0)


def test_a_wide_sample_leaves_the_others_their_bits(rng, monkeypatch):
    values = np.stack([rng.permutation(3000), 10**15 * rng.permutation(3000)])
    monkeypatch.delattr(packed_sort, "_repair")
    assert_close(host_backend().sorting.argsort(values), np.argsort(values), 0)


def test_long_float_sorts_that_turn_on_the_last_bits(lib, rng):
    values = rng.normal(size=(1, 2**16))
    for size in (1, 2, 3, 9):
        last_bits = rng.integers(3, size=(500, size)) * 2.0**-50
        values[0, : 500 * size] = (rng.uniform(1, 2, (500, 1)) + last_bits).ravel()
        found = lib.inner(lambda v: backend_of({"v": v}).sorting.argsort(v), values)
        np.testing.assert_array_equal(found, np.argsort(values, kind="stable"))


def test_runs_and_scatter(lib, rng):
    begins = (rng.uniform(size=(3, 50)) < 0.3) | (np.arange(50) == 0)
    bounds = lib.inner(lambda flags: primitive("sorting.run_bounds")(flags)[1], begins)
    assert_close(bounds, PORTABLE.sorting.run_bounds(begins)[1], 0)
    groups, values = np.cumsum(begins, axis=1), rng.integers(51, size=(3, 50))
    expected = np.take_along_axis(values, np.lexsort((values, groups)), axis=1)
    assert_close(lib.inner(primitive("sorting.sort_within"), groups, values), expected, 0)
    order = np.argsort(values)
    assert_close(lib.inner(primitive("sorting.unsort"), order, np.sort(values)), values, 0)


def test_gaussian_weights_down_to_underflow():
    sources, targets = np.append(np.linspace(-50, 50, 999), np.inf)[None], np.array([[0.0, 7.0]])
    weights = host_backend().numerics.gaussian(sources, targets)
    np.testing.assert_allclose(weights, PORTABLE.numerics.gaussian(sources, targets), 1e-14, 1e-307)
    assert not weights[..., [0, -1]].any()


def test_the_normal_distribution_and_its_inverse(lib):
    points = np.linspace(-60, 8, 681)
    found = lib.inner(primitive("numerics.log_ndtr"), points)
    np.testing.assert_allclose(found, special.log_ndtr(points), rtol=1e-13, atol=1e-12)
    chances = np.append(np.geomspace(1e-300, 0.5, 50), 1 - np.geomspace(1e-12, 0.4, 20))
    assert_close(lib.inner(primitive("numerics.ndtri"), chances), special.ndtri(chances), 1e-11)


@pytest.mark.parametrize("tail", [0.4, 0.025, 5e-4, 1e-9])
def test_the_quantiles_of_students_t(lib, tail):
    freedom = np.geomspace(1, 1e6, 25)
    t = lib.inner(primitive("numerics.stdtrit", tail), freedom)
    np.testing.assert_allclose(special.stdtr(freedom, t), tail, rtol=1e-8)


def test_the_tails_of_students_t(lib):
    freedom, t = (a.ravel() for a in np.meshgrid(np.geomspace(1, 1e7, 15), [0, 0.3, 2, 6, 25]))
    found = lib.inner(primitive("numerics.student_tails"), freedom, t)
    np.testing.assert_allclose(found, 2 * special.stdtr(freedom, -t), rtol=1e-6)


def test_blas_has_one_thread_beside_ours_and_gets_its_own_back():
    blas, ones = threadpoolctl.ThreadpoolController().select(user_api="blas"), np.ones((100, 100))

    def threads():
        return [each["num_threads"] for each in blas.info()]

    def product(factor):
        return host_backend().numerics.matmul(factor * ones, ones)[0, 0], min(threads())

    with blas.limit(limits=2), xa.config(workers=3):
        before = threads()
        found = list(host_backend().loops.each(product, range(20)))
        assert (found, threads()) == ([(100 * k, 1) for k in range(20)], before)
        with ThreadPoolExecutor(4) as callers:
            list(callers.map(product, range(200)))
        assert threads() == before


@pytest.mark.parametrize("samples", [1, 3])
def test_adding_rows_and_numbering_segments(lib, rng, samples):
    index, values = rng.integers(6, size=(samples, 40)), rng.normal(size=(2, samples, 40))
    expected = np.einsum("sic,ksi->sck", index[..., None] == np.arange(7), values) + 1

    def added(index, first, second):
        be = backend_of({"index": index})
        return be.numerics.add_rows(be.full((samples, 7, 2), 1.0), index, [first, second])

    assert_close(lib.inner(added, index, *values), expected)
    starts = np.tile([0, 0, 2, 5, 5, 7], (samples, 1))
    numbers = lib.inner(lambda s: backend_of({"s": s}).sorting.segment_numbers(s, 7), starts)
    np.testing.assert_array_equal(numbers, [[1, 1, 2, 2, 2, 4, 4]] * samples)
