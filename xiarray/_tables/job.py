"""What to compute for each pair of columns."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._inference.independence import recipe_of_test
from .._inputs.columns import Column, Kind
from .._inputs.options import check_choice, check_flag, check_known
from .._inputs.pairs import NAN_POLICIES, Pair, read_pair_and_options
from .._run.recipe import Crossing, Recipe
from .._statistics import Statistic, find


class Job(NamedTuple):
    name: str
    statistic: Statistic
    test: bool
    nan_policy: str
    options: dict[str, Any]
    log: bool

    @property
    def permutes(self) -> bool:
        return self.test and self.options.get("method", "asymptotic") != "asymptotic"

    def crossing(self, kind: Kind) -> Crossing | None:
        """The way for complete columns that ranks each only once, if there is one."""
        if self.statistic.crossing is None or self.permutes:
            return None
        return self.statistic.crossing(kind, self.test, **self.options)

    def plan(self, x: Column, y: Column) -> tuple[Pair, Recipe]:
        """For columns that broadcast."""
        pair, options = read_pair_and_options(
            x, y, self.options, axis=-1, nan_policy=self.nan_policy
        )
        if self.test:
            return pair, recipe_of_test(pair, self.name, **options)
        return pair, find(self.name, "estimate")[1](pair, **options)


def read_job(
    name: str, test: bool, nan_policy: str, options: dict[str, Any], log: bool = False
) -> Job:
    statistic, _ = find(name, "permuted" if test else "estimate")
    known = (*statistic.test_options, "method", "n_resamples", "rng") if test else statistic.options
    check_known(options, set(known) - {"feature_axis"}, f"{name!r} on a table")
    bandwidth = options.get("bandwidth")
    if isinstance(bandwidth, list | tuple) or len(getattr(bandwidth, "shape", ())) > 0:
        raise ValueError(f"On a table, `bandwidth` must be one number; got {bandwidth!r}.")
    options = statistic.on_tables(**options)
    nan_policy = check_choice("nan_policy", nan_policy, NAN_POLICIES)
    return Job(name, statistic, test, nan_policy, options, check_flag("log", log))
