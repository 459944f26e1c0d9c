"""Recompute Tables 2 and 3 of the paper on JAX, and plot bias and spread against n."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import xiarray as xa

SIZES = (20, 50, 200, 500, 1000)
CORRELATIONS = (-0.9, 0, 0.5, 0.8)
# The paper's means and standard deviations, in units of 0.0001: a row for each correlation.
PRINTED = {
    xa.xi_plus: [
        [(3363, 510), (3845, 378), (4500, 219), (4836, 152), (5044, 111)],
        [(687, 335), (392, 173), (165, 61), (91, 29), (57, 17)],
        [(1454, 656), (1282, 514), (1242, 290), (1286, 172), (1295, 141)],
        [(2627, 678), (2888, 499), (3274, 299), (3523, 174), (3652, 138)],
    ],
    xa.xi_chatterjee: [
        [(4921, 1095), (5451, 701), (5724, 343), (5774, 218), (5788, 155)],
        [(2, 1308), (-10, 886), (0, 447), (-1, 286), (0, 203)],
        [(1165, 1488), (1333, 973), (1408, 504), (1435, 321), (1440, 225)],
        [(3329, 1271), (3799, 779), (4068, 391), (4134, 244), (4159, 171)],
    ],
}
PRINTED_REPLICATIONS = 10_000


def recompute(statistic, sizes, replications, key):
    """Print one table, and return its means and deviations as (correlations, sizes, 2)."""
    print(f"\n{statistic.__name__}\n    r     n     mean    paper      sd   paper     gap")
    cells = np.empty((len(CORRELATIONS), len(sizes), 2))
    for i, j in np.ndindex(cells.shape[:2]):
        r, n = CORRELATIONS[i], sizes[j]
        key, cell_key = jax.random.split(key)
        sampler = xa.simulate.bivariate_normal(r)
        result = xa.simulate.monte_carlo(statistic, sampler, n, replications, rng=cell_key)
        cells[i, j] = mean, sd = float(result.mean), float(result.std)
        their_mean, their_sd = np.array(PRINTED[statistic][i][SIZES.index(n)]) / 10_000
        gap = (their_mean - mean) / np.hypot(result.mc_se, their_sd / PRINTED_REPLICATIONS**0.5)
        print(
            f"{r:5} {n:5} {mean:8.5f} {their_mean:8.4f} {sd:7.4f} {their_sd:7.4f} {gap:7.1f}",
            "differs" * int(abs(gap) > 4),
            flush=True,
        )
    return cells


def draw(tables, sizes, path):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), sharex=True, layout="constrained")
    for (statistic, cells), style in zip(tables.items(), ("o-", "s--"), strict=True):
        for i, r in enumerate(CORRELATIONS):
            line = {"color": f"C{i}", "markersize": 4}
            left.plot(sizes, cells[i, :, 0] - xa.theory.gaussian_xi(r), style, **line)
            right.plot(sizes, cells[i, :, 1], style, label=f"{statistic.__name__}, r = {r}", **line)
    left.axhline(0, color="0.7", zorder=0)
    left.set(xscale="log", xlabel="n", ylabel="bias")
    right.set(yscale="log", xlabel="n", ylabel="standard deviation")
    left.set_xticks(sizes, map(str, sizes))
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=PRINTED_REPLICATIONS)
    parser.add_argument("--sizes", type=int, nargs="+", choices=SIZES, default=SIZES)
    parser.add_argument("--plot", default="bias_and_spread.png")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("The gap is the paper's mean less ours, in standard errors of that difference.")
    tables = {
        statistic: recompute(
            statistic, arguments.sizes, arguments.replications, jax.random.key(seed)
        )
        for seed, statistic in enumerate(PRINTED)
    }
    draw(tables, arguments.sizes, arguments.plot)
    print(f"\nSaved {arguments.plot}")


if __name__ == "__main__":
    main()
