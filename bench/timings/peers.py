"""Measure xiarray beside its peers, and check that the values agree.

The tables and the plot go to docs/performance.md, and the targets to the terminal.
"""

import warnings
from functools import partial

import hyper_corr
import matplotlib.pyplot as plt
import numpy as np
from common import (
    DOCS,
    best_times,
    check,
    clean,
    duration,
    machine,
    on_engine,
    publish,
    scratch_bytes,
    table,
)
from scipy import stats

import xiarray as xa

SIZES = [10**power for power in range(2, 8)]
MILLION = 10**6
compiled_peer = partial(hyper_corr.chatterjeexi, pvals=False)


def one_thread(function):
    def limited():
        with xa.config(workers=1):
            return function()

    return limited


def measure(ours, y, *peers):
    """Seconds for `ours`, for it on one thread, for an argsort of y, and for each peer."""
    return best_times(
        ours, one_thread(ours), partial(np.argsort, y), *peers, least=3 if y.size > MILLION else 5
    )


def agree(ours, theirs, tolerance=1e-9):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


def by_size():
    """For each n, seconds by name."""
    import dcor

    results = {}
    for n in SIZES:
        x, y = clean(n)
        work = {
            "xi_plus": partial(xa.xi_plus, x, y),
            "xi_plus, plain NumPy": on_engine("numpy", partial(xa.xi_plus, x, y)),
            "xi_chatterjee": partial(xa.xi_chatterjee, x, y),
            "SciPy": partial(stats.chatterjeexi, x, y),
        }
        if n <= MILLION:
            work["hyper-corr"] = partial(compiled_peer, x, y)
            agree(work["xi_chatterjee"](), work["hyper-corr"]()[0])
            agree(work["xi_chatterjee"](), work["SciPy"]().statistic)
        if n <= 10**4:
            agree(work["xi_plus"](), xa.xi_plus(x, y, method="exact"), 1e-8)
        if n <= 10**5:
            work["dcor"] = partial(dcor.distance_correlation, x, y, method="mergesort")
        work["argsort"] = partial(np.argsort, y)
        work["xi_chatterjee, one thread"] = one_thread(work["xi_chatterjee"])
        times = best_times(*work.values(), least=2 if n > MILLION else 5)
        results[n] = dict(zip(work, times, strict=True))
    return results


def peer_row(work, seconds, alone, argsort, peer, name, most):
    """`most` is the largest allowed ratio to the peer's time."""

    def ratio(value):
        return f"{value:.2f}" if most >= 0.5 else f"1/{1 / value:.1f}"

    check(f"{work}, over {name}", seconds / peer, most=most)
    ratios = ratio(seconds / peer), ratio(alone / peer)
    argsorts = f"{seconds / argsort:.3g}"
    return [work, duration(seconds), f"{name}, {duration(peer)}", *ratios, argsorts]


def beside_peers(times):
    def sized(name, n, most, peers=("SciPy",)):
        row, peer = times[n], min(peers, key=times[n].get)
        figures = row[name], row[f"{name}, one thread"], row["argsort"], row[peer]
        return peer_row(f"`{name}`, n = {n:,}", *figures, peer, most)

    x, y = clean(MILLION)
    labels = np.random.default_rng(1).integers(2000, size=MILLION)
    figures = measure(
        partial(xa.xi_plus, labels, y, categorical=True), y, partial(stats.chatterjeexi, x, y)
    )
    rows = [peer_row("`xi_plus`, 2,000 classes, n = 1,000,000", *figures, "SciPy", 0.6)]
    rows += [
        sized("xi_chatterjee", 100, 1),
        *(sized("xi_chatterjee", n, 1, ("hyper-corr",)) for n in (10**3, 10**4)),
        sized("xi_chatterjee", MILLION, 1 / 5, ("SciPy", "hyper-corr")),
    ]

    x, y = (column.round(1) for column in clean(MILLION))
    figures = measure(partial(xa.xi_chatterjee, x, y), y, partial(stats.chatterjeexi, x, y))
    rows.append(peer_row("the same, both rounded to one decimal", *figures, "SciPy", 1))

    x, y = clean(1000, 1000)
    ours, scipy = partial(xa.xi_chatterjee, x, y, axis=1), partial(stats.chatterjeexi, x, y, axis=1)
    agree(ours(), scipy().statistic)
    *figures, first, second = measure(ours, y, scipy, lambda: list(map(compiled_peer, x, y)))
    peer = min((first, "SciPy"), (second, "hyper-corr"))
    rows.append(peer_row("`xi_chatterjee`, 1,000 samples of 1,000", *figures, *peer, 1 / 6))

    columns = clean(60, 2000)[0]
    ours = partial(xa.pairwise, np.ascontiguousarray(columns.T))
    scipy = partial(stats.chatterjeexi, columns[:, None], columns[None], axis=-1)
    agree(ours(), scipy().statistic)
    figures = *measure(ours, columns), *best_times(scipy, least=2)
    rows.append(peer_row("`pairwise`, 60 columns by 2,000 rows", *figures, "SciPy", 1 / 100))
    header = ["work", "time", "peer", "ratio", "ratio on one thread", "argsorts"]
    footer = machine("numpy", "scipy", "hyper-corr", "dcor")
    publish("performance.md", "peers", f"{table(header, rows)}\n\n{footer}")


def growth(times):
    rows = []
    for function in (xa.xi_plus, xa.xi_chatterjee):
        name = function.__name__
        small, large = (scratch_bytes(partial(function, *clean(n))) for n in SIZES[-2:])
        slower = times[10**7][name] / times[MILLION][name]
        check(f"{name}, bytes a row", large / 10**7, most=60)
        check(f"{name}, time from 1e6 to 1e7", slower, most=15)
        check(f"{name}, memory from 1e6 to 1e7", large / small, most=11)
        figures = f"{large / 10**7:.0f}", f"{slower:.1f}", f"{large / small:.1f}"
        rows.append([f"`{name}`", *figures])
    header = "bytes a row at 1e7", "time, 1e7 over 1e6", "memory, the same"
    publish("performance.md", "growth", table(["", *header], rows))


def time_table(times):
    names = [name for name in next(iter(times.values())) if "thread" not in name]
    rows = [
        [f"{n:,}", *(duration(row[k]) if k in row else "" for k in names)]
        for n, row in times.items()
    ]
    return names, table(["n", *names], rows)


def draw(times, names):
    figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
    for name in names:
        points = np.array([(n, row[name]) for n, row in times.items() if name in row])
        ax.loglog(*points.T, "o-" if name.startswith("xi_") else "s:", label=name, markersize=4)
    ax.set(xlabel="rows", ylabel="seconds for one call")
    ax.grid(alpha=0.3)
    ax.legend(ncols=2)
    figure.savefig(DOCS / "time_against_n.png", dpi=110)


def main():
    warnings.simplefilter("ignore", xa.AssumptionWarning)
    times = by_size()
    beside_peers(times)
    growth(times)
    names, text = time_table(times)
    print(text)
    draw(times, names)


if __name__ == "__main__":
    main()
