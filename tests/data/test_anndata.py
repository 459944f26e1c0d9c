"""An AnnData's layers, its `obs`, and the places where its matrix may lie."""

import numpy as np
import pandas as pd
import pytest
from samples import assert_close
from scipy import sparse

import xiarray as xa

anndata = pytest.importorskip("anndata")
da = pytest.importorskip("dask.array")

pytestmark = pytest.mark.filterwarnings("ignore:The regression has missed", "ignore:.*infer_string")


@pytest.fixture(autouse=True)
def plain_strings():
    """AnnData 0.12 cannot write the strings of pandas 3."""
    with pd.option_context("future.infer_string", False):
        yield


@pytest.fixture
def frames(rng):
    """The variables, and `obs`."""
    index = [f"cell {i}" for i in range(120)]
    obs = {"kind": rng.choice(list("uvw"), 120), "batch": rng.choice(list("pq"), 120)}
    obs = pd.DataFrame(obs, index, dtype="category").assign(depth=rng.normal(size=120))
    counts = rng.poisson(0.6, (120, 4)) + 3.0 * np.outer(obs["kind"] == "u", [0, 0, 1, 0])
    return pd.DataFrame(counts, index, list("abcd")), obs


@pytest.fixture
def cells(frames):
    counts, obs = frames
    made = anndata.AnnData(sparse.csr_matrix(counts), obs.copy(), counts.T[[]])
    made.layers["reversed"] = sparse.csc_matrix(counts[::-1])
    return made


def assert_same(found, expected):
    found, expected = (r.to_frame() if isinstance(r, tuple) else r for r in (found, expected))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=1e-8)


def test_a_layer_stands_for_the_matrix(cells, frames):
    layer, kind = frames[0][::-1].set_axis(frames[0].index), frames[1]["kind"]
    for function in (xa.pairwise, xa.pairwise_test, xa.screen, xa.foci, xa.rank_predictors):
        assert_same(function(cells, "kind", layer="reversed"), function(layer, kind))
    assert_close(cells.X.toarray(), frames[0])
    with pytest.raises(ValueError, match=r"`layer` must name.*'reversed'"):
        xa.pairwise(cells, layer="counts")
    with pytest.raises(TypeError, match="needs an AnnData"):
        xa.pairwise(layer, layer="reversed")


def test_names_stand_for_columns(cells, frames):
    counts, obs = frames
    kind, both = obs["kind"], ["batch", "depth"]
    assert_same(xa.screen("kind", cells), xa.screen(kind, counts))
    assert_same(xa.screen(cells, "a", given=both), xa.screen(counts, counts["a"], given=obs[both]))
    assert_same(xa.pairwise(both, cells), xa.pairwise(obs[both], counts))
    for given in ("batch", ["batch", "a"]):
        table = counts.join(obs[["batch"]])
        expected = xa.rank_predictors(table, kind, given=given)
        assert_same(xa.rank_predictors(cells, "kind", given=given), expected)
    assert_same(xa.screen(list(kind), cells), xa.screen(kind, counts))
    with pytest.raises(ValueError, match=r"`x` must name.*'knid'.*'kind'"):
        xa.screen("knid", cells)
    with pytest.raises(ValueError, match="`given` must not hold the target"):
        xa.rank_predictors(cells, "kind", given="kind")


@pytest.mark.parametrize("place", ["dask", "lazy", "backed"])
def test_a_matrix_elsewhere_gives_the_dense_result(cells, frames, tmp_path, place):
    counts, kind = frames[0], frames[1]["kind"]
    if place == "lazy":  # AnnData 0.12.6 cannot read sparse chunks with SciPy 1.17.
        cells.X, cells.layers["reversed"] = counts.to_numpy(), counts.to_numpy()[::-1]
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    if place == "dask":
        cells.X = da.from_array(cells.X, chunks=(50, 4), asarray=False)
    elif place == "lazy":
        cells = anndata.experimental.read_lazy(path)
    else:
        cells = anndata.read_h5ad(path, backed="r")
    expected = xa.screen(kind, counts)
    assert_same(xa.screen("kind", cells), expected)
    assert_close(np.asarray(xa.screen(kind, cells.X).pvalue), expected.pvalue)
    assert_same(xa.rank_predictors(cells, "kind"), xa.rank_predictors(counts, kind))
    assert_close(xa.xi_chatterjee(kind, cells), xa.xi_chatterjee(kind, counts))
    layer = xa.screen("kind", cells, layer="reversed")
    assert_close(layer.pvalue, xa.screen(kind, counts.to_numpy()[::-1]).pvalue)
