"""The size of the tests for unordered responses. Writes a table of docs/study.md."""

import warnings

import numpy as np
from common import generator, publish, table

import xiarray as xa

SHARES = {
    "3 equal": lambda n: np.ones(3),
    "10 equal": lambda n: np.ones(10),
    "n/5 equal": lambda n: np.ones(n // 5),
    "85%, 10%, 5%": lambda n: np.array([85, 10, 5]),
    "96%, 2%, 1%, 1%": lambda n: np.array([96, 2, 1, 1]),
    "100 by Zipf's law": lambda n: 1 / np.arange(1, 101),
}
TESTS = {
    '`"xi_plus"`': ("xi_plus", False),
    "the same, 4 classes of `x`": ("xi_plus", True),
    '`"chatterjee"`': ("chatterjee", False),
    '`"multiscale"`': ("multiscale", False),
}


def size(name, n, statistic, categorical):
    rng, shares, pvalues = generator(name, n, statistic, categorical), SHARES[name](n), []
    while len(pvalues) < 10:
        y = rng.choice(len(shares), n, p=shares / shares.sum())
        x = rng.integers(4, size=(n, 400)) if categorical else rng.normal(size=(n, 400))
        if np.ptp(y):
            options = {"statistic": statistic, "categorical": categorical, "nominal": True}
            pvalues.append(xa.screen(x, y, **options).pvalue)
    return " / ".join(
        f"{100 * np.mean(np.less_equal(pvalues, level)):.1f}" for level in (0.05, 0.01)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [
        (name, f"{n:,}", *(size(name, n, *test) for test in TESTS.values()))
        for name in SHARES
        for n in (50, 200, 1000)
    ]
    publish("study.md", "nominal size", table(("classes of `y`", "n", *TESTS), rows))
