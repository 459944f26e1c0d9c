"""What to compute for each pair of columns, and the blocks of like columns that share it."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

from .._backend import Array, Backend, State, Tree, tree_map
from .._data.columns import Column, Kind, varies
from .._data.containers import nonzero_entries, stored_entries
from .._data.options import NanPolicy, check_choice, check_flag, check_integer, check_known
from .._data.pairs import Pair
from .._data.tables import Table, Traits, even_parts
from .._inference.independence import plan_of_test
from .._inference.pvalues import Permuted, Tested
from .._inference.statistics import Statistic, find_statistic
from .._run.evaluate import Plan

Use = Literal["estimate", "test"]


class Job(NamedTuple):
    """A statistic, with the options that the user gave."""

    name: str
    statistic: Statistic
    use: Use
    nan_policy: str
    options: dict[str, Any]
    log: bool
    categorical: Any
    nominal: Any

    @property
    def test(self) -> bool:
        return self.use == "test"

    @property
    def permutes(self) -> bool:
        return self.test and self.options.get("method", "asymptotic") != "asymptotic"

    @property
    def repeats(self) -> int:
        """How many times each pair is evaluated."""
        resamples = self.options.get("n_resamples", 9999) if self.permutes else 1
        return check_integer("n_resamples", resamples, least=1)

    @property
    def is_serial(self) -> bool:
        return self.test and self.statistic.permuted is None

    @property
    def by_ranks(self) -> bool:
        """Whether complete columns need only be ranked, each once."""
        return self.statistic.ranked_pairs is not None and not self.permutes

    @property
    def blank(self) -> Tree:
        """The results of a pair that has none."""
        if not self.test:
            return math.nan
        return (Permuted if self.permutes else Tested)(math.nan, math.nan)

    def plan(self, pair: Pair) -> Plan:
        if self.test and not self.is_serial:
            return plan_of_test(pair, self.name, **self.options)
        return getattr(self.statistic, self.use)(pair, **self.options)


def read_job(
    name: str, use: Use, nan_policy: str, options: dict[str, Any], log: bool = False
) -> Job:
    statistic, _ = find_statistic(name, use)
    known = statistic.options
    if use == "test" and statistic.permuted:
        known = (*statistic.test_options, "method", "n_resamples", "rng")
    check_known(options, set(known) - {"feature_axis"}, f"{name!r} on a table")
    bandwidth = options.get("bandwidth")
    if isinstance(bandwidth, list | tuple) or len(getattr(bandwidth, "shape", ())) > 0:
        raise ValueError(f"On a table, `bandwidth` must be one number; got {bandwidth!r}.")
    options = statistic.on_tables(**options)
    roles = options.pop("categorical", None), options.pop("nominal", statistic.nominal)
    nan_policy = check_choice("nan_policy", nan_policy, NanPolicy)
    job = Job(name, statistic, use, nan_policy, options, check_flag("log", log), *roles)
    # A series cannot drop its missing rows.
    return job._replace(nan_policy="propagate") if job.is_serial and nan_policy == "omit" else job


@dataclass
class Block:
    """Some like columns of a table, with what has been prepared of them."""

    be: Backend
    table: Table
    positions: list[int]
    _prepared: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def width(self) -> int:
        return len(self.positions)

    @property
    def traits(self) -> Traits:
        return self.table.traits[self.positions[0]]

    @property
    def nominal(self) -> bool:
        """For responses."""
        return self.traits.kind is Kind.UNORDERED

    def only(self, numbers: Sequence[int]) -> Self:
        if len(numbers) == self.width:
            return self
        return replace(self, positions=[self.positions[number] for number in numbers])

    def kept(self, numbers: list[int]) -> Self:
        """As `only`, but cached, so that the columns are prepared once for all responses."""
        return self if len(numbers) == self.width else self.once(type(self).only, tuple(numbers))

    def parts(self, most: int) -> list[Self]:
        """With at `most` so many columns each."""
        return [self.only(numbers) for numbers in even_parts([*range(self.width)], most)]

    def once(self, prepare: Callable[..., State], *arguments: Any) -> State:
        """`prepare(self, *arguments)`, however many other blocks this one meets."""
        if (prepare, arguments) not in self._prepared:
            self._prepared[prepare, arguments] = prepare(self, *arguments)
        return self._prepared[prepare, arguments]

    @cached_property
    def column(self) -> Column:
        return self.table.load(self.positions)

    @cached_property
    def entries(self) -> tuple[Array, Array | None]:
        """The columns as `sort_columns` takes them."""
        if self.nominal:
            return self.column.values, None
        if self.traits.entries is None:
            return nonzero_entries(self.be, self.column.values)
        return stored_entries(self.table.matrix, self.positions)

    @cached_property
    def varies(self) -> Array:
        is_short = self.traits.entries is not None
        return varies(self.be, Column(self.entries[0]) if is_short else self.column)

    def titles(self, flags: Array) -> list[str]:
        """Those of the columns that have a flag in the (columns, 1) `flags`."""
        chosen = itertools.compress(self.positions, self.be.to_list(flags[:, 0]))
        return list(map(self.table.title, chosen))


def joined(be: Backend, parts: Sequence[Tree], axis: int, places: Sequence[list[int]] = ()) -> Tree:
    """The results of several blocks as one. `places` has their columns, if out of order."""
    whole = tree_map(lambda *pieces: be.xp.concat(pieces, axis=axis), *parts)
    positions = [position for own in places for position in own]
    if positions == sorted(positions):
        return whole
    order = be.asarray(sorted(range(len(positions)), key=positions.__getitem__), be.index)
    return tree_map(lambda array: be.xp.take(array, order, axis=axis), whole)
