"""Monte Carlo studies of any statistic, in batches, on any backend."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from ._backend import RANDOM_LIMIT, Array, Backend, HashablePartial, backend_of, backend_of_rng
from ._data.frames import read_column
from ._data.options import Seed, check_integer, check_number
from ._data.warnings import public
from ._run.progress import progress_bar

__all__ = ["MonteCarlo", "bivariate_normal", "monte_carlo", "noisy_function", "shifted_classes"]

Sampler = Callable[..., tuple[Array, ...]]


@dataclass(frozen=True)
class Parametric:
    """A function that draws, with numbers that are inputs of a compiled program, not part of it."""

    draw: Callable[..., Any]
    parameters: tuple[Any, ...]

    def __call__(self, rng: Any, shape: tuple[int, ...]) -> Any:
        return self.draw(rng, shape, *self.parameters)


class MonteCarlo(NamedTuple):
    """The replications, their mean and standard deviation, and the standard error of the mean."""

    values: Array
    mean: Array
    std: Array
    mc_se: Array


@public
def monte_carlo(
    statistic: Callable[..., Any],
    sampler: Sampler,
    n: int,
    replications: int,
    *,
    parameters: Mapping[str, Any] | None = None,
    first: int = 0,
    rng: Seed | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> MonteCarlo:
    """Draw `replications` samples of `n` rows, and compute a statistic on each.

    One `rng` gives the same replications whatever the batch size, memory, threads or devices.
    On JAX, drawing and estimating are compiled together. A new key, a new entry of `parameters`, or
    a new argument of a ready sampler compiles nothing. A new `lambda` does, and so does a change in
    a variable that your functions read from outside.

    Parameters
    ----------
    statistic : function
        Called as `statistic(x, y, axis=-1)`; returns a value, or an array, for each sample. If it
        takes no `axis`, it gets one sample at a time. A tuple such as a test's result is stacked
        on a last axis.
    sampler : function
        Called as `sampler(rng, shape)`; returns `(x, y)` whose leading axes are `shape`. The last
        entry of `shape` is `n`. A third array goes to the statistic as `given`.
    n
        The rows of each sample.
    replications
        How many samples to draw.
    parameters : dict
        Equally long 1-d arrays, which list the settings of a study. The sampler gets one entry of
        each, as keywords; in a ready sampler they replace its arguments. All settings use the same
        random draws.
    first
        The number of the first replication. With the same seed, a study can be split or resumed.
    rng : int | generator | key
        Picks the backend: a JAX key, a CuPy or PyTorch generator, or for NumPy a seed or
        `Generator`.
    batch_size
        Replications computed at once, over all devices. By default it follows the memory budget.
    devices : list of jax.Device
        JAX devices to shard over; by default all of `jax.devices()`, which spans hosts under
        `jax.distributed`. Every process must make the same call, and gets the whole result.
    progress
        Whether to show a bar. By default one appears on long work in a terminal or notebook.

    Returns
    -------
    MonteCarlo
        `(values, mean, std, mc_se)`. With `parameters`, each has a first axis for the settings.

    Examples
    --------
    >>> sampler = xa.simulate.bivariate_normal(0.8)
    >>> result = xa.simulate.monte_carlo(xa.xi_chatterjee, sampler, 200, 2000, rng=0)
    >>> print(f"{result.mean:.2f} {result.std:.2f}")
    0.41 0.04
    >>> grid = {"r": [0.5, 0.8, 0.95]}
    >>> study = xa.simulate.monte_carlo(xa.xi_chatterjee, sampler, 200, 500, parameters=grid, rng=0)
    >>> study.mean.round(2)
    array([0.14, 0.41, 0.69])
    """
    for name, function in (("statistic", statistic), ("sampler", sampler)):
        if not callable(function):
            raise TypeError(f"`{name}` must be a function; got {function!r}.")
    n = check_integer("n", n, least=2)
    replications = check_integer("replications", replications, least=2)
    first = check_integer("first", first, least=0)
    if first + replications > RANDOM_LIMIT:
        raise ValueError(f"`first` plus `replications` must be under 2**31; got first={first}.")
    if batch_size is not None:
        batch_size = check_integer("batch_size", batch_size, least=1)
    be = backend_of_rng(rng)
    draw, settings = _with_settings(
        sampler, [{}] if parameters is None else _read_settings(parameters)
    )
    batches = be.random.map_draws(
        HashablePartial.of(
            _apply, statistic=HashablePartial.of(statistic), be=be, by_axis=_takes_axis(statistic)
        ),
        HashablePartial.of(_sample, sampler=draw, n=n),
        settings,
        range(first, first + replications),
        size=n,
        seed=be.random.seed(rng),
        batch_size=batch_size,
        devices=devices,
    )
    done = []
    with progress_bar(progress, len(settings) * replications, "replications") as advance:
        for batch in batches:
            done.append(batch)
            advance(batch.shape[0])
    # On JAX, one concatenation of thousands of arrays would take minutes to compile.
    while len(done) > 1:
        done = [be.xp.concat(done[i : i + 16], axis=0) for i in range(0, len(done), 16)]
    values = be.xp.reshape(done[0], (len(settings), replications, *done[0].shape[1:]))
    mean = be.xp.mean(be.to_real(values), axis=1)
    std = be.xp.std(be.to_real(values), axis=1, correction=1)
    results = values, mean, std, std / math.sqrt(replications)
    return MonteCarlo(*(be.finish(a[0, ...]) if parameters is None else a for a in results))


def _read_settings(parameters: Any) -> list[dict[str, Any]]:
    """The keywords of each setting. Entries on the host become Python numbers."""
    if not (isinstance(parameters, Mapping) and all(isinstance(key, str) for key in parameters)):
        raise TypeError(f"`parameters` must be a dict from names to arrays; got {parameters!r}.")
    columns = {
        name: read_column(data, f"parameters[{name!r}]") for name, data in parameters.items()
    }
    shapes = {tuple(column.values.shape) for column in columns.values()}
    if len(shapes) != 1 or len(shape := min(shapes)) != 1 or not shape[0]:
        raise ValueError(
            f"`parameters` must hold 1-d arrays of one length, not 0; got shapes {sorted(shapes)}."
        )
    entries = []
    for name, column in columns.items():
        if column.labels is not None or column.time_unit is not None or column.missing is not None:
            raise TypeError(f"`parameters[{name!r}]` must hold numbers. Pass codes for labels.")
        is_numpy = backend_of({name: column.values}).inspects_data
        entries.append(column.values.tolist() if is_numpy else list(column.values))
    return [dict(zip(columns, each, strict=True)) for each in zip(*entries, strict=True)]


def _with_settings(
    sampler: Sampler, settings: list[dict[str, Any]]
) -> tuple[HashablePartial, list[tuple[Any, ...]]]:
    """A function `draw(rng, shape, *numbers)`, and its numbers for each setting."""
    if not isinstance(sampler, Parametric):
        draw = HashablePartial.of(_with_keywords, sampler=HashablePartial.of(sampler))
        return draw, [(setting,) for setting in settings]
    # Only the numbers of what it makes are used. A user's function need not be hashable.
    make = _MAKERS.get(getattr(sampler.draw, "__name__", ""), partial(noisy_function, abs))
    own = dict(zip(inspect.signature(make).parameters, sampler.parameters, strict=False))
    if not settings[0].keys() <= own.keys():
        raise ValueError(
            f"`parameters` may name only {list(own)} for this sampler; got {list(settings[0])}."
        )
    # Each setting is checked as the sampler's own arguments were.
    plain = ({name: _as_number(value) for name, value in each.items()} for each in settings)
    return HashablePartial.of(sampler.draw), [make(**own | each).parameters for each in plain]


def _with_keywords(rng: Any, shape: tuple[int, ...], setting: Any, *, sampler: Sampler) -> Any:
    return sampler(rng, shape, **setting)


def _as_number(entry: Any) -> Any:
    return entry.tolist() if hasattr(entry, "tolist") else entry


def _sample(
    rng: Any, batch: tuple[int, ...], *parameters: Any, sampler: HashablePartial, n: int
) -> Any:
    shape = (*batch, n)
    drawn = sampler(rng, shape, *parameters)
    parts = drawn if isinstance(drawn, tuple | list) else ()
    shapes = [tuple(getattr(part, "shape", ())) for part in parts]
    if len(shapes) not in (2, 3) or any(found[: len(shape)] != shape for found in shapes):
        raise ValueError(
            "`sampler` must return two or three arrays whose leading axes are its `shape`, "
            f"{shape}; got {shapes or type(drawn).__name__}."
        )
    return drawn


def _takes_axis(statistic: Callable[..., Any]) -> bool:
    try:
        inspect.signature(statistic).bind_partial(axis=-1)
    except TypeError:
        return False
    except ValueError:  # It has no signature to tell by.
        pass
    return True


def _apply(
    batch: tuple[int, ...], *arrays: Array, statistic: HashablePartial, be: Backend, by_axis: bool
) -> Array:
    def as_array(value: Any) -> Array:
        return be.asarray(value) if isinstance(value, int | float) else value

    def call(x: Array, y: Array, *given: Array, **options: Any) -> Array:
        result = statistic(x, y, **options, **({"given": given[0]} if given else {}))
        if isinstance(result, tuple):
            return be.xp.stack([*map(as_array, result)], axis=-1)
        return as_array(result)

    if batch and not by_axis:
        return be.xp.stack([call(*(array[i, ...] for array in arrays)) for i in range(batch[0])])
    result = call(*arrays, **({"axis": -1} if by_axis else {}))
    shape = getattr(result, "shape", None)
    if shape is None or tuple(shape[: len(batch)]) != batch:
        raise ValueError(
            f"`statistic` must return an array with a value for each sample, shape {batch}; got "
            f"{type(result).__name__ if shape is None else tuple(shape)}. Reduce along `axis` only."
        )
    return result


def bivariate_normal(r: float) -> Sampler:
    """A sampler of standard normal pairs with correlation `r`.

    Examples
    --------
    >>> x, y = xa.simulate.bivariate_normal(0.6)(np.random.default_rng(0), (100_000,))
    >>> print(f"{np.corrcoef(x, y)[0, 1]:.1f}")
    0.6
    """
    r = check_number("r", r, -1, 1, closed=True)
    return Parametric(_draw_bivariate_normal, (r, math.sqrt(1 - r * r)))


def shifted_classes(shift: float, n_classes: int = 2) -> Sampler:
    """A sampler of equally likely classes x = 0, 1, ..., with y = shift * x + standard normal.

    The labels are integers, so give the statistic `categorical=True`.

    Examples
    --------
    >>> x, y = xa.simulate.shifted_classes(2.0, 3)(np.random.default_rng(0), (100_000,))
    >>> print(f"{y[x == 2].mean():.1f}")
    4.0
    """
    count = check_integer("n_classes", n_classes, least=2)
    return Parametric(_draw_shifted_classes, (check_number("shift", shift), count))


def noisy_function(function: Callable[[Array], Array], noise: float = 1.0) -> Sampler:
    """A sampler of x uniform on (-1, 1), with y = function(x) + noise * standard normal.

    `function` gets an array of the generator's library.

    Examples
    --------
    >>> x, y = xa.simulate.noisy_function(np.square, 0.0)(np.random.default_rng(0), (500,))
    >>> print(f"{xa.xi_chatterjee(x, y):.2f}")
    0.99
    """
    if not callable(function):
        raise TypeError(f"`function` must be callable; got {function!r}.")
    scale = check_number("noise", noise, 0, closed=True)
    return Parametric(_NoisyFunction(function), (scale,))


def _draw_with_noise(rng: Any, shape: tuple[int, ...], distribution: str) -> tuple[Array, Array]:
    be = backend_of_rng(rng)
    first, rng = be.random.draw(rng, distribution, shape)
    return first, be.random.draw(rng, "normal", shape)[0]


def _draw_bivariate_normal(rng: Any, shape: tuple[int, ...], r: float, rest: float) -> Any:
    x, error = _draw_with_noise(rng, shape, "normal")
    return x, r * x + rest * error


def _draw_shifted_classes(rng: Any, shape: tuple[int, ...], shift: float, count: int) -> Any:
    be, (uniform, error) = backend_of_rng(rng), _draw_with_noise(rng, shape, "uniform")
    x = be.xp.minimum(be.to_index(uniform * count), count - 1)
    return x, shift * be.to_real(x) + error


def _draw_noisy_function(rng: Any, shape: tuple[int, ...], noise: float, *, transform: Any) -> Any:
    uniform, error = _draw_with_noise(rng, shape, "uniform")
    x = 2 * uniform - 1
    return x, transform(x) + noise * error


@dataclass(frozen=True)
class _NoisyFunction:
    """Two with the same `transform` are equal, so they share a compiled program."""

    transform: Callable[[Array], Array]

    def __call__(self, rng: Any, shape: tuple[int, ...], noise: float) -> Any:
        return _draw_noisy_function(rng, shape, noise, transform=self.transform)


_MAKERS: dict[str, Callable[..., Any]] = {
    _draw_bivariate_normal.__name__: bivariate_normal,
    _draw_shifted_classes.__name__: shifted_classes,
}
