"""Screens of wide tables beside the specialist tools. Writes docs/performance.md.

python bench timings/screening [genes] [real] [wide] [dense] [pairs]
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
from common import (
    at_release,
    best_times,
    check,
    duration,
    in_new_process,
    machine,
    on_engine,
    peak_bytes,
    publish,
    real_genes,
    table,
)
from scipy import sparse, stats

import xiarray as xa

CELLS, GENES = 20_000, 2_000
rng = np.random.default_rng(0)
groups, pseudotime = rng.integers(12, size=CELLS), rng.uniform(size=CELLS)


def counts(genes):
    def block():
        filled = rng.random((500, CELLS), np.float32) < 0.05
        ones = sparse.csr_matrix(filled, dtype=np.float32).T
        ones.data += rng.poisson(1, ones.nnz)
        return ones

    return sparse.hstack([block() for _ in range(genes // 500)], format="csc")


def log_normalised(matrix):
    return (sparse.diags(1e4 / np.asarray(matrix.sum(axis=1))[:, 0]) @ matrix).log1p().tocsc()


def rare_genes(real):
    """With 3 to 50 nonzeros each. A real one is seen only in the first group."""
    rows = [rng.choice(CELLS, size, replace=False) for size in rng.integers(3, 51, GENES)]
    if real:
        rows[0] = np.flatnonzero(groups == 0)[:20]
    starts = np.cumsum([0, *map(len, rows)])
    entries = rng.exponential(size=starts[-1]), np.concatenate(rows), starts
    return sparse.csc_matrix(entries, shape=(CELLS, GENES))


def agrees(call, single, columns):
    """The screen's statistics against those of one pair at a time."""
    error = abs(call().statistic[:5] - single(columns[:, :5].toarray())).max()
    check("distance from single calls", error, most=1e-8)


def genes():
    import anndata
    import illico
    import scanpy
    from loguru import logger

    logger.remove()
    expression = log_normalised(counts(GENES))
    data = anndata.AnnData(expression, obs={"group": groups.astype(str)})
    data.strings_to_categoricals()
    by_group = partial(xa.screen, groups, categorical=True)
    by_time = partial(xa.screen, pseudotime, expression)
    agrees(
        partial(by_group, expression),
        partial(xa.xi_plus, groups[:, None], categorical=True),
        expression,
    )
    agrees(by_time, partial(xa.xi_plus, pseudotime[:, None], rank_x=True), expression)
    work = {
        "illico, 12 groups": partial(illico.asymptotic_wilcoxon, data, True, "group", n_threads=2),
        "scanpy, 12 groups": partial(scanpy.tl.rank_genes_groups, data, "group", method="wilcoxon"),
        "`screen`, 12 groups": partial(by_group, expression),
        '`screen`, a continuous time, `"xi_plus"`': by_time,
        'the same, `"multiscale"`': partial(by_time, statistic="multiscale"),
        'the same, `"chatterjee"`': partial(by_time, statistic="chatterjee"),
        "`screen`, 12 groups, 3 to 50 nonzeros a column": partial(by_group, rare_genes(False)),
        "the same, with one real column": partial(by_group, rare_genes(True)),
        "the same, a continuous time": partial(xa.screen, pseudotime, rare_genes(False)),
    }
    times = best_times(*work.values())
    for number, base, most in ((2, 0, 3), (3, 0, 10), (4, 0, 60), (6, 2, 3), (7, 2, 3), (8, 2, 3)):
        check([*work][number], times[number] / times[base], most=most)
    plain = best_times(*(on_engine("numpy", call) for call in [*work.values()][2:]))
    each = zip(work, times, ["", "", *map(duration, plain)], strict=True)
    rows = [[name, duration(t), f"{t / times[0]:.2f}", other] for name, t, other in each]
    text = table(["20,000 cells by 2,000 genes", "time", "over illico's", "plain NumPy"], rows)
    publish("performance.md", "genes", f"{text}\n\n{machine('illico', 'scanpy')}")


def real_work():
    """Most of these p-values need draws."""
    expression, kinds = real_genes()
    dense, masks = expression.toarray(), [kinds == kind for kind in np.unique(kinds)]
    ours = {
        "`pairwise_test`, 30 genes": partial(xa.pairwise_test, dense[:, :30]),
        "`screen`, each of 10 types against the rest": lambda: [
            xa.screen(mask, expression) for mask in masks
        ],
    }
    return ours, lambda: [stats.mannwhitneyu(dense[mask], dense[~mask]) for mask in masks]


def time_real():
    print(*best_times(*real_work()[0].values(), seconds=0, least=2))


def real():
    (ours, scipy), rows = real_work(), []
    runners = in_new_process, partial(at_release, "8c95a0f")
    runs = [[run(__file__, "time_real") for run in runners] for _ in range(3)]
    for (name, call), now, then in zip(ours.items(), *np.min(runs, axis=0), strict=True):
        check(f"{name}, the second release's time over ours", then / now, least=5)
        rows.append([name, duration(now), duration(*best_times(on_engine("numpy", call)))])
    rows.append(["SciPy's Mann–Whitney, the same 10", "", duration(*best_times(scipy, seconds=2))])
    header = ["700 cells by 765 real genes", "with Numba", "plain NumPy"]
    publish("performance.md", "real genes", table(header, rows))


def one_width(width):
    call = partial(xa.screen, pseudotime, counts(int(width)))
    print(*best_times(call), peak_bytes())


def wide():
    widths = GENES, 10 * GENES
    figures = [in_new_process(__file__, "one_width", str(width)) for width in widths]
    check("ten times the columns", figures[1][0] / figures[0][0], most=11)
    check("its peak, GB", figures[1][1] / 1e9, most=1)
    rows = [
        [f"{width:,}", duration(seconds), f"{peak / 1e9:.2f} GB"]
        for width, (seconds, peak) in zip(widths, figures, strict=True)
    ]
    publish("performance.md", "wide", table(["columns of counts", "time", "peak"], rows))


def dense():
    from sklearn.feature_selection import mutual_info_regression

    x = rng.normal(size=(CELLS, 500))
    y = x[:, 0] ** 2 + rng.normal(size=CELLS)
    (ours,), start = best_times(partial(xa.sklearn.xi_regression, x, y)), time.perf_counter()
    mutual_info_regression(x, y)
    theirs = time.perf_counter() - start
    check("mutual_info_regression over xi_regression", theirs / ours, least=15)
    rows = [["`xi_regression`", duration(ours)], ["`mutual_info_regression`", duration(theirs)]]
    publish("performance.md", "dense", table(["dense, 20,000 by 500", "time"], rows))


STATISTICS = ("xi_plus", "debiased")


def pair_calls():
    data = rng.normal(size=(2000, 60))
    return [partial(xa.pairwise, data, statistic=name) for name in STATISTICS]


def time_pairs():
    print(*best_times(*pair_calls(), least=1))


def pairs():
    now, before = (
        in_new_process(__file__, "time_pairs"),
        at_release("b1cf353", __file__, "time_pairs"),
    )
    for name, new, old in zip(STATISTICS, now, before, strict=True):
        check(f"pairwise by {name}, the first release's time over ours", old / new, least=4)
    plain = best_times(*(on_engine("numpy", call) for call in pair_calls()))
    each = zip(STATISTICS, now, plain, strict=True)
    rows = [[f'`"{name}"`', *map(duration, times)] for name, *times in each]
    header = ["`pairwise`, 60 by 2,000 rows", "with Numba", "plain NumPy"]
    publish("performance.md", "pairs", table(header, rows))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="scanpy|anndata|illico")
    if sys.argv[1:2] == ["one_width"]:
        one_width(sys.argv[2])
    else:
        parts = {f.__name__: f for f in (genes, real, wide, dense, pairs)}
        for part in sys.argv[1:] or parts:
            (parts | {"time_pairs": time_pairs, "time_real": time_real})[part]()
