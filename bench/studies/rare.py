"""P-values on sparse and rare data, far into the tail. Writes one table of docs/study.md."""

import numpy as np
from common import generator, publish, table
from scipy import sparse, stats

import xiarray as xa

NULL_COLUMNS, REAL_COLUMNS, SCREEN_WIDTH = 100_000, 2_000, 250
LEVELS = (1e-2, 1e-3, 1e-4)


def designs(n):
    """Each is x, whose last rows favour a large y in a real column; and y's nonzeros, ascending."""
    rows = np.arange(n, dtype=float)

    def carriers(count):
        return np.maximum(rows - (n - 1 - count), 0)

    classes = np.append(rows[4:] * 4 // n, [4] * 4).astype(str)
    return {
        **{f"continuous x; {k} nonzeros": (rows, n // 10, 1 + rows[:k]) for k in (3, 10, 50)},
        "five classes, one of 4 rows; 10 nonzeros": (classes, n // 4, 1 + rows[:10]),
        "12 classes; 10 nonzeros": ((rows * 12 // n).astype(str), n // 12, 1 + rows[:10]),
        "x with 50 nonzeros; 10 cases": (carriers(50), 50, np.ones(10)),
        "5 carriers; continuous y": (carriers(5) > 0, 5, 1 + rows),
    }


def null_tables(rng, n, values):
    k = len(values)
    width = min(NULL_COLUMNS, 10**7 // k)
    for _ in range(NULL_COLUMNS // width):
        rows = np.concatenate([rng.choice(n, k, replace=False) for _ in range(width)])
        entries = np.tile(values, width), rows, np.arange(width + 1) * k
        yield sparse.csc_array(entries, shape=(n, width))


def real_table(rng, n, favoured, values):
    """Signals from faint to strong."""
    pull = (np.arange(n) >= n - favoured)[:, None] * np.linspace(1, 6, REAL_COLUMNS)
    ranks = (pull + rng.gumbel(size=pull.shape)).argsort(axis=0).argsort(axis=0)
    return np.append(np.zeros(n - len(values)), values)[ranks]


def true_discoveries(real, null):
    pvalues = np.append(real, null[: 9 * len(real)])
    return np.sum(stats.false_discovery_control(pvalues)[: len(real)] <= 0.05)


def row(statistic, n, name, x, favoured, values):
    rng = generator("rare", statistic, n, name)
    tests = [xa.screen(x, y, statistic=statistic)[:2] for y in null_tables(rng, n, values)]
    null, null_p = np.concatenate(tests, axis=-1)
    real, real_p = xa.screen(x, real_table(rng, n, favoured, values), statistic=statistic)[:2]

    def exact(found):
        # The null columns are permutations of every column, so they give its exact p-value.
        as_large = len(null) - np.searchsorted(np.sort(null), found - 1e-9)
        return (1 + as_large) / (1 + len(null))

    sizes = " / ".join(f"{np.mean(null_p <= level) / level:.2f}" for level in LEVELS)
    qvalues = stats.false_discovery_control(null_p.reshape(-1, SCREEN_WIDTH), axis=1)
    found = true_discoveries(real_p, null_p), true_discoveries(exact(real), exact(null))
    alarms = f"{100 * np.mean(qvalues.min(axis=1) <= 0.05):.1f}%"
    cells = [name, n, f'`"{statistic}"`', sizes, alarms, "{} / {}".format(*found)]
    print(*cells, flush=True)
    return cells


if __name__ == "__main__":
    rows = [
        row(statistic, n, name, *design)
        for n in (200, 2000)
        for name, design in designs(n).items()
        for statistic in ("xi_plus", "chatterjee", "multiscale")
        if not (statistic == "multiscale" and "classes" in name)
    ]
    header = ["x; y", "n", "test", "size", "false alarms", "found"]
    publish("study.md", "rare data", table(header, rows))
