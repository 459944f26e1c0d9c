"""Replications a second on JAX, beside a plain NumPy loop. Writes into docs/performance.md."""

import time
from functools import partial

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


def grid_of_settings():
    """The time of one call for 20 settings, over that of 20 warm calls; and its compilations."""
    settings, compiled = np.linspace(0, 0.9, 20), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiled.append(seconds) if "backend_compile" in event else None
    )
    run = partial(xa.simulate.monte_carlo, xa.xi_plus, n=N, replications=100, rng=jax.random.key(0))

    def whole():
        sampler = xa.simulate.bivariate_normal(R)
        return run(sampler, parameters={"r": settings}).mean.block_until_ready()

    def one_by_one():
        return [run(xa.simulate.bivariate_normal(r)).mean.block_until_ready() for r in settings]

    jax.clear_caches()
    whole()
    check("a grid's compilations of over 0.3 s", sum(each > 0.3 for each in compiled), most=1)
    together, apart = best_times(whole, one_by_one, seconds=0)
    check("a grid over its settings one by one", together / apart, most=1.3)
    return together / apart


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
    check("JAX over the plain loop", ratio, least=120)
    header = ["JAX", "plain NumPy loop", "ratio", "compile time"]
    rates = f"{REPLICATIONS / ours:.0f} a second", f"{PLAIN_REPLICATIONS / theirs:.1f} a second"
    row = [*rates, f"{ratio:.1f}", f"{first - ours:.1f} s"]
    grid = f"A grid of 20 `parameters` takes {grid_of_settings():.2f} of the time of 20 warm calls."
    text = "\n\n".join([table(header, [row]), grid, machine("jax", "numpy")])
    publish("performance.md", "simulation", text)


if __name__ == "__main__":
    main()
