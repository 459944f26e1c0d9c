"""The conditional test by simulation, beside causal-learn's. Writes its tables in the manual.

python bench studies/conditional [part ...]

The parts are size, rules, failures, power, ranking, selection, peers and speed.
"""

import sys
import warnings
from functools import partial

import numpy as np
from common import best_times, check, duration, generator, machine, publish, table
from studies import conditional_designs as designs
from studies.conditional_designs import ALTERNATIVES, FAILURES, NULLS

import xiarray as xa

SAMPLES = {200: 2000, 1000: 1000, 10_000: 400}
PEER_SAMPLES = {("rcit", 200): 200, ("kci", 200): 200, ("rcit", 1000): 100, ("kci", 1000): 20}


def samples(name, design, n, count):
    rng = generator(name[:2], n)
    return (design(rng, n) for _ in range(count))


def rates(name, design, n, count):
    """The percentages rejected at 5%, and rejected with no warning."""
    found = []
    for x, y, given in samples(name, design, n, count):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pvalue = xa.conditional_test(x, y, given=given).pvalue
        found.append([pvalue <= 0.05, pvalue <= 0.05 and not caught])
    return 100 * np.mean(found, axis=0)


def publish_rates(title, chosen, counts, is_sound):
    def cell(*arguments):
        rejected, silent = rates(*arguments)
        figures = f"{rejected:.1f} ({silent:.1f})"
        return figures if is_sound(rejected, silent) else f"**{figures}**"

    rows = [
        [name, *(cell(name, d, *each) for each in counts.items())] for name, d in chosen.items()
    ]
    publish("study.md", title, table(["design", *(f"n = {n:,}" for n in counts)], rows))


def size():
    chosen = NULLS | designs.FRESH
    publish_rates("conditional size", chosen, SAMPLES, lambda rate, _: 2.5 <= rate <= 7.5)


def rules():
    counts = {400: 1000, 2000: 500, 20_000: 200, 100_000: 100}
    publish_rates("conditional rules", designs.RULES, counts, lambda rate, _: rate <= 10)


def failures():
    for title, chosen, counts in (
        ("failures", FAILURES | designs.NEAR_COPIES, {200: 500, 1000: 500, 10_000: 200}),
        ("boosted", designs.BOOSTED, {200: 500, 569: 500}),
    ):
        publish_rates(f"conditional {title}", chosen, counts, lambda _, silent: silent <= 10)


def power():
    publish_rates("conditional power", ALTERNATIVES, {200: 1000, 1000: 1000}, lambda *_: True)


def ranking():
    def cell(name, confounder, d, n):
        rng, found = generator(name, d, n), []
        for _ in range(40):
            columns, y, given = designs.proxy_and_real(rng, n, d, confounder)
            ranked = xa.rank_predictors(columns, y, given=given).set_index("column")
            found.append(ranked["estimate"][list(columns)])
        proxy, _, real = np.mean(found, axis=0)
        nulls, is_first = np.abs(found)[:, :2], np.argmax(found, axis=1) == 2
        check(f"{name}, d = {d}, n = {n}: nulls near 0", np.mean(nulls < 0.03), least=0.9)
        return f"{is_first.sum()}; {real:.3f}, {proxy:.3f} ({nulls.max():.3f})"

    cases = [(d, n) for n in (500, 2000) for d in (5, 10)]
    chosen = designs.INDEXED
    rows = [[name, *(cell(name, m, *case) for case in cases)] for name, m in chosen.items()]
    header = ["confounder", *(f"d = {d}, n = {n:,}" for d, n in cases)]
    publish("study.md", "conditional ranking", table(header, rows))


def selection():
    models = {
        "a b + sin(a c)": lambda a, b, c: a * b + np.sin(a * c),
        "a + b + c": lambda a, b, c: a + b + c,
        "sin 2a + b² / 2 + abs c": lambda a, b, c: np.sin(2 * a) + b**2 / 2 + abs(c),
    }
    rows, counts = [], (1, 3, 10)
    for name, model in models.items():
        rng, found = generator(name), []
        for _ in range(100):
            x = rng.normal(size=(200, 10))
            y = model(*x.T[:3]) + rng.normal(size=200) / 2
            found.append([set(xa.foci(x, y, n_neighbors=k).selected) == {0, 1, 2} for k in counts])
        rows.append([name, *np.sum(found, axis=0)])
    publish("study.md", "selection", table(["y", *(f"`n_neighbors={k}`" for k in counts)], rows))


def peer_pvalue(method, x, y, given):
    from causallearn.utils.cit import CIT

    data = np.column_stack([x, y, given]).astype(float)
    return CIT(data, method)(0, 1, range(2, data.shape[1]))


def peers():
    np.random.seed(0)  # noqa: NPY002  RCIT draws its features from there.
    rows = []
    for name, design in (NULLS | FAILURES | ALTERNATIVES).items():
        if isinstance(design(generator(), 10)[2], np.ndarray):  # They take numbers only.
            rows.append([name[:2]])
            for (method, n), count in PEER_SAMPLES.items():
                pvalues = [peer_pvalue(method, *s) for s in samples(name, design, n, count)]
                rows[-1].append(f"{100 * np.mean(np.array(pvalues) <= 0.05):.0f}")
    header = ["design", *(f"{method.upper()}, n = {n:,}" for method, n in PEER_SAMPLES)]
    publish("study.md", "conditional peers", table(header, rows))


def speed():
    rows = []
    for name, d in (("N3", 1), ("N5", 5)):
        design, ours = next(f for key, f in NULLS.items() if key.startswith(name)), {}
        for n in (200, 1000, 10_000, 100_000):
            x, y, given = design(generator(name, n), n)
            y = y + x  # A rejection also pays for the look for a misfit.
            methods = ["rcit", "kci"][: 2 if n <= 1000 else 1]
            calls = [partial(peer_pvalue, method, x, y, given) for method in methods]
            # Each goes alone, since the peers leave the threads of BLAS spinning.
            calls = [partial(xa.conditional_test, x, y, given=given), *calls]
            times = [best_times(call, seconds=2)[0] for call in calls]
            rows.append([d, f"{n:,}", *map(duration, times), ""][:5])
            ours[n] = times[0]
            if n >= 1000:
                check(f"over RCIT, d = {d}, n = {n:,}", times[0] / times[1], most=1)
        check(f"1e5 over 1e4, d = {d}", ours[100_000] / ours[10_000], most=20)
    text = table(["columns given", "n", "`conditional_test`", "RCIT", "KCI"], rows)
    publish("performance.md", "conditional test", f"{text}\n\n{machine('causal-learn')}")

    rng = generator("screen")
    columns, y, given = (rng.normal(size=(10_000, *width)) for width in ((200,), (), (3,)))
    series = rng.normal(size=(2, 1_000_000)).cumsum(axis=1)
    work = {
        "`screen`, 200 columns of 10,000 rows, 3 given": partial(
            xa.screen, columns, y, given=given
        ),
        "one of those by `conditional_test`": partial(
            xa.conditional_test, columns[:, 0], y, given=given
        ),
        **{
            f"`serial_test`, n = {n:,}": partial(xa.serial_test, *series[:, :n])
            for n in (2000, 100_000, 1_000_000)
        },
        "the same at 25 lags, n = 100,000": partial(
            xa.serial_test, *series[:, :100_000], lags=range(-12, 13)
        ),
    }
    rows = [[name, duration(best_times(call, seconds=2)[0])] for name, call in work.items()]
    publish("performance.md", "features", table(["work", "time"], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        f.__name__: f for f in (size, rules, failures, power, ranking, selection, peers, speed)
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
