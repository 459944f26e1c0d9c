"""Equation (3.2) in array API code, beside xiarray on each library that is installed."""

import importlib

import numpy as np
from array_api_compat import array_namespace

import xiarray as xa


def xi_plus(x, y):
    xp, n = array_namespace(x, y), x.shape[0]
    h = 1.06 * xp.std(x, correction=1) * n ** (-1 / 5)  # Silverman's bandwidth
    K = xp.exp(-(((x[:, None] - x[None, :]) / h) ** 2) / 2)  # [k, j] is K_h(X_k - X_j)
    I = xp.astype(y[None, :] <= y[:, None], x.dtype)  # [i, k] is 1{Y_k <= Y_i}
    R_i = xp.sum(I, axis=1, keepdims=True)
    n_j = xp.sum(K, axis=0, keepdims=True)
    R_ij = I @ K
    return n * xp.sum((R_ij / n_j - R_i / n) ** 2) / xp.sum(R_i * (n - R_i))


def main():
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    print(f"{'library':<12}{'by hand':>10}{'xiarray':>10}")
    for name in ("numpy", "jax.numpy", "torch", "cupy"):
        try:
            library = importlib.import_module(name)
            pair = library.asarray(x), library.asarray(x**2 + noise)
        except (ImportError, RuntimeError):  # CuPy raises the second if there is no GPU.
            continue
        print(f"{name:<12}{float(xi_plus(*pair)):>10.5f}{float(xa.xi_plus(*pair)):>10.5f}")


if __name__ == "__main__":
    main()
