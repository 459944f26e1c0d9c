"""Both coefficients on real data, in both directions, and then on a million rows."""

import time

import numpy as np
from statsmodels.datasets import co2

import xiarray as xa

# Weekly CO2 at Mauna Loa, 1958 to 2001, by Keeling and Whorf (Scripps); public domain.
level = co2.load_pandas().data["co2"]
dates = level.index.to_series()
columns = {
    "date": dates,
    "CO2": level,
    "day of year": dates.dt.day_of_year,
    "4-week change": level.diff(4),
}
print(f"CO2 at Mauna Loa: {len(level):,} weeks, {level.isna().sum()} of them missing\n")
print(f"{'x':<16}{'y':<16}{'xi_plus':>8}{'xi_chatterjee':>15}")
for pair in (("date", "CO2"), ("day of year", "4-week change")):
    for x, y in (pair, pair[::-1]):
        smooth = xa.xi_plus(columns[x], columns[y], nan_policy="omit")
        jumps = xa.xi_chatterjee(columns[x], columns[y], nan_policy="omit")
        print(f"{x:<16}{y:<16}{smooth:>8.3f}{jumps:>15.3f}")

x, y = xa.simulate.bivariate_normal(0.8)(np.random.default_rng(0), (1_000_000,))
print(f"\nA million normal pairs with r = 0.8; the true value is {xa.theory.gaussian_xi(0.8):.3f}")
for estimator, options in ((xa.xi_plus, {"method": "fast"}), (xa.xi_chatterjee, {})):
    start = time.perf_counter()
    value = estimator(x, y, **options)
    print(f"{estimator.__name__:<16}{value:.3f} in {time.perf_counter() - start:.2f} s")
