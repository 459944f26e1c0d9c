"""Predictors with many coordinates, beside plain `torch.cdist`. Writes into docs/performance.md."""

import sys
import time
import warnings
from functools import partial

import numpy as np
from common import at_release, best_times, check, duration, machine, publish, table

import xiarray as xa

N, FEATURES = 2000, (64, 768)
OURS = {
    "xi_plus": partial(xa.xi_plus, feature_axis=1),
    "xi_debiased": partial(xa.xi_debiased, feature_axis=1, adaptive=False),
    "codec": xa.codec,
}


def data(features):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, features))
    return x, x[:, 0] + rng.normal(size=N)


def plain_versions(torch):
    """For data with no ties. Each forms the whole matrix, and repairs no near pair."""
    F = torch.arange(1, N + 1, dtype=torch.float64) / N
    S, own = torch.mean(F * (1 - F)), torch.eye(N, dtype=torch.bool)

    def xi_plus(x, y):
        x = x[y.argsort()] / (1.06 * x.std(0) * N ** (-1 / (4 + x.shape[1])))
        running = torch.exp(-0.5 * torch.cdist(x, x) ** 2).cumsum(1)
        return torch.mean((running / running[:, -1:] - F) ** 2) / S

    def xi_debiased(x, y):
        ranks = x[y.argsort()].argsort(0).argsort(0).double() / N
        ranks = ranks / (0.25 * N ** (-1 / (x.shape[1] + 2)))
        w = torch.softmax((-0.5 * torch.cdist(ranks, ranks) ** 2).masked_fill(own, -torch.inf), 1)
        L = 1 - F + 1 / N
        cross, before = L - 2 * (w * torch.minimum(L, L[:, None])).sum(1), w.cumsum(1) - w
        pairs = 2 * (w * before).sum(1)
        loss = torch.where(pairs < 1e-6, (cross + w @ L) / 2, cross + 2 * (w * before) @ L / pairs)
        return 1 - loss.mean() / (S * N / (N - 1))

    def codec(x, y):
        R = y.argsort().argsort().double()
        nearest = torch.cdist(x, x).masked_fill(own, torch.inf).argmin(1)
        return 1 - 6 * (R - R[nearest]).clamp_min(0).sum() / (N * N - 1)

    return {"xi_plus": xi_plus, "xi_debiased": xi_debiased, "codec": codec}


def numpy_time(name, features, least=3):
    return best_times(partial(OURS[name], *data(features)), seconds=0, least=least)[0]


def compile_time(features):
    import jax

    x, y = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((128, features), (128,)))
    jax.clear_caches()
    start = time.perf_counter()
    jax.jit(jax.grad(OURS["xi_plus"])).lower(x, y).compile()
    return time.perf_counter() - start


def penalised(torch, width):
    """Train a layer that needs a variable, under a penalty on it. The penalty, and a probe's R²."""
    torch.manual_seed(0)
    inputs, layer, head = torch.randn(500, 8), torch.nn.Linear(8, width), torch.nn.Linear(width, 1)
    variable, target = inputs[:, 0], inputs[:, :3].sum(1)
    optimiser = torch.optim.Adam([*layer.parameters(), *head.parameters()], 0.03)
    for _ in range(200):
        hidden = layer(inputs)
        penalty = OURS["xi_plus"](hidden, variable)
        optimiser.zero_grad()
        (torch.mean((head(hidden)[:, 0] - target) ** 2) + 30 * penalty).backward()
        optimiser.step()
    terms, variable = np.c_[hidden.detach().double().numpy(), np.ones(500)], variable.numpy()
    rest = variable - terms @ np.linalg.lstsq(terms, variable)[0]
    return penalty.item(), 1 - rest.var() / variable.var()


def main():
    import torch

    rows = []
    for name, plain in plain_versions(torch).items():
        for features in FEATURES:
            tensors = list(map(torch.asarray, data(features)))
            np.testing.assert_allclose(OURS[name](*tensors), plain(*tensors), atol=1e-6)
            calls = partial(OURS[name], *tensors), partial(plain, *tensors)
            ours, theirs = best_times(*calls, seconds=3)
            check(f"{name}, {features} features, over cdist", ours / theirs, most=3)
            on_numpy = numpy_time(name, features)
            if "--against-release" in sys.argv:
                (old,) = at_release("8c95a0f", __file__, name, str(features))
                check("  NumPy's gain", old / on_numpy, least=1)
            times = duration(ours), duration(theirs), f"{ours / theirs:.2f}", duration(on_numpy)
            rows.append([f"`{name}`", features, *times])
    header = [f"{N:,} rows", "features", "PyTorch", "by `torch.cdist`", "ratio", "NumPy"]
    narrow, wide = (min(compile_time(features) for _ in range(3)) for features in (4, 768))
    check("compile time, 768 features over 4", wide / narrow, most=2)
    compiling = (
        f"On 128 rows, `jit(grad(xi_plus))` compiles in {duration(narrow)} with 4 features, and in "
        f"{duration(wide)} with 768."
    )
    probes = table(
        ["width of a penalised linear layer", "`xi_plus` after training", "R² of a linear probe"],
        [[width, *(f"{v:.2f}" for v in penalised(torch, width))] for width in (1, 2, 4, 16)],
    )
    text = "\n\n".join([table(header, rows), compiling, probes, machine("torch", "numpy", "jax")])
    publish("performance.md", "wide vectors", text)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # xi_plus is rightly said to mislead here.
    if len(sys.argv) == 3:
        print(numpy_time(sys.argv[1], int(sys.argv[2]), least=1))
    else:
        main()
