"""Replications a second on JAX, beside a plain NumPy loop. Writes into docs/performance.md."""

import time

import jax
import numpy as np
from common import best_times, check, machine, publish, table

import xiarray as xa

N, REPLICATIONS, PLAIN_REPLICATIONS, R = 1000, 2000, 100, 0.5


def plain_xi_plus(x, y):
    x = x[np.argsort(y)]
    bandwidth, cdf = 1.06 * x.std(ddof=1) * N**-0.2, np.arange(1, N + 1) / N
    running = np.cumsum(np.exp(-0.5 * ((x[:, None] - x) / bandwidth) ** 2), axis=1)
    return np.mean((running / running[:, -1:] - cdf) ** 2) / np.mean(cdf * (1 - cdf))


def main():
    jax.config.update("jax_enable_x64", True)
    sampler, rng = xa.simulate.bivariate_normal(R), np.random.default_rng(0)
    x, y = sampler(jax.random.key(0), (N,))
    np.testing.assert_allclose(xa.xi_plus(x, y), plain_xi_plus(np.array(x), np.array(y)), atol=1e-8)

    def compiled():
        key = jax.random.key(1)
        xa.simulate.monte_carlo(
            xa.xi_plus, sampler, N, REPLICATIONS, rng=key
        ).mean.block_until_ready()

    def plain():
        return [plain_xi_plus(*sampler(rng, (N,))) for _ in range(PLAIN_REPLICATIONS)]

    start = time.perf_counter()
    compiled()
    first = time.perf_counter() - start
    ours, theirs = best_times(compiled, plain)
    ratio = (REPLICATIONS / ours) / (PLAIN_REPLICATIONS / theirs)
    check("JAX over the plain loop", ratio, least=12)
    header = ["JAX", "plain NumPy loop", "ratio", "compile time"]
    rates = f"{REPLICATIONS / ours:.0f} a second", f"{PLAIN_REPLICATIONS / theirs:.1f} a second"
    row = [*rates, f"{ratio:.1f}", f"{first - ours:.1f} s"]
    publish("performance.md", "simulation", f"{table(header, [row])}\n\n{machine('jax', 'numpy')}")


if __name__ == "__main__":
    main()
