import numpy as np
import pandas as pd
import pytest
import reference
from samples import assert_close
from scipy import stats

import xiarray as xa


def test_each_step_takes_the_best_column(lib, rng):
    x = rng.normal(size=(120, 4)) * [1, 1e3, 1e-3, 1]
    y = 1e3 * x[:, 2] + np.sin(x[:, 1] / 500)
    if lib.name == "jax-jit":
        with pytest.raises(ValueError, match="cannot be traced"):
            lib(xa.foci, x, y)
        return
    scaled, chosen, scores = x / x.std(axis=0), [], []
    for _ in range(3):
        options = {
            j: reference.codec(scaled[:, [*chosen, j]], y) for j in range(4) if j not in chosen
        }
        chosen.append(max(options, key=options.get))
        scores.append(options[chosen[-1]])
    result = lib(xa.foci, x, y, stop=False, max_features=3)
    assert result.selected.tolist() == chosen
    assert_close(result.scores, scores)


def test_finds_an_interaction(rng):
    x = rng.normal(size=(3000, 15))
    result = xa.foci(x, x[:, 0] * x[:, 1] + np.sin(x[:, 0] * x[:, 2]), rng=0)
    assert sorted(result.selected) == [0, 1, 2]
    assert np.all(np.diff(result.scores) > 0)


@pytest.mark.parametrize("stop", [True, False])
def test_constant_repeated_and_class_columns(rng, stop):
    a, noise, group = rng.normal(size=500), rng.normal(size=500), rng.integers(3, size=500)
    frame = pd.DataFrame(
        {
            "constant": 1.0,
            "empty": np.nan,
            "a": a,
            "a again": -2 * a,
            "group": np.array(list("uvw"))[group],
            "group again": np.array(list("zxy"))[group],
            "identifier": np.arange(500).astype(str),
            "noise": noise,
        }
    )
    with pytest.warns(RuntimeWarning, match=r"x\['identifier'\].*identifiers"):
        selected, scores = xa.foci(frame, a * (group - 1), stop=stop, rng=0)
    kinds = [name.removesuffix(" again") for name in selected]
    assert sorted(kinds[:2]) == ["a", "group"]
    assert sorted(kinds[2:]) == ([] if stop else ["noise"])
    assert list(scores.index) == selected


def test_start_is_kept_even_if_useless(rng):
    x = np.column_stack([rng.normal(size=(400, 3)), np.ones(400)])
    selected, scores = xa.foci(x, x[:, 1] ** 2, start=[3, 0], rng=0)
    assert selected.tolist() == [3, 0, 1]
    assert scores[0] == 0


def test_rows_with_missing_values_are_dropped(rng):
    x = rng.normal(size=(300, 4))
    y = x[:, 0] + x[:, 3]
    x[:10, 1], y[10:15] = np.nan, np.nan
    assert_close(np.array(xa.foci(x, y)), np.array(xa.foci(x[15:], y[15:])))
    x[:200, 2] = np.nan
    with pytest.warns(RuntimeWarning, match="only the 100 complete rows"):
        xa.foci(x, y)


def test_an_outlier_gets_a_warning_and_ranks_mend_it(rng):
    x = rng.normal(size=(1000, 4))
    y = np.sin(x[:, 0]) + x[:, 1] ** 2 / 3
    x[0, 1] = 99999
    with pytest.warns(xa.InputWarning, match=r'`x\[1\]`.*`standardize="rank"`'):
        xa.foci(x, y)
    assert sorted(xa.foci(x, y, standardize="rank").selected) == [0, 1]
    assert sorted(xa.sklearn.FOCISelector(standardize="rank").fit(x, y).selected_) == [0, 1]
    with pytest.raises(ValueError, match="`standardize`"):
        xa.foci(x, y, standardize="ranks")


def test_ranks_are_mid_ranks(lib, rng):
    x = np.column_stack([rng.standard_cauchy(150), rng.poisson(2, 150)])
    x[0, 0], y = np.inf, np.tanh(x[:, 0]) + x[:, 1]
    ranks = stats.rankdata(x, axis=0)
    scores = xa.foci(lib.convert(x), lib.convert(y), standardize="rank", start=[0, 1]).scores
    assert_close(lib.to_numpy(scores)[1], xa.codec(ranks / ranks.std(axis=0), y))


def test_the_units_of_several_responses_do_not_matter(rng):
    x = rng.normal(size=(300, 4))
    y = x[:, [1, 3]] + rng.normal(size=(300, 2)) / 5
    assert_close(xa.foci(x, y * [1000, 1]).scores, xa.foci(x, y).scores)
