"""What to compute for each pair of columns."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._backend import Arrays
from .._inference.independence import independence_test
from .._inputs.columns import Column, Kind
from .._inputs.options import check_choice, check_known
from .._inputs.pairs import NAN_POLICIES, read_pair_and_options
from .._run.evaluate import evaluate
from .._run.recipe import Crossing
from .._statistics import Statistic, find


class Job(NamedTuple):
    name: str
    statistic: Statistic
    test: bool
    nan_policy: str
    options: dict[str, Any]

    def crossing(self, kind: Kind) -> Crossing | None:
        """The faster way for complete columns, if there is one."""
        resamples = self.test and self.options.get("method", "asymptotic") != "asymptotic"
        if self.statistic.crossing is None or resamples:
            return None
        return self.statistic.crossing(kind, self.test, **self.options)

    def pair_by_pair(self, x: Column, y: Column) -> Arrays:
        """The results of single calls on columns that broadcast."""
        layout: dict[str, Any] = {"axis": -1, "nan_policy": self.nan_policy}
        if self.test:
            return tuple(independence_test(x, y, statistic=self.name, **layout, **self.options))
        pair, options = read_pair_and_options(x, y, self.options, **layout)
        return evaluate(pair, find(self.name, "estimate")[1](pair, **options))


def read_job(name: str, test: bool, nan_policy: str, options: dict[str, Any]) -> Job:
    statistic, _ = find(name, "permuted" if test else "estimate")
    known = (*statistic.test_options, "method", "n_resamples", "rng") if test else statistic.options
    check_known(options, set(known) - {"feature_axis"}, f"{name!r} on a table")
    bandwidth = options.get("bandwidth")
    if isinstance(bandwidth, list | tuple) or len(getattr(bandwidth, "shape", ())) > 0:
        raise ValueError(f"On a table, `bandwidth` must be one number; got {bandwidth!r}.")
    options = statistic.on_tables(**options)
    return Job(name, statistic, test, check_choice("nan_policy", nan_policy, NAN_POLICIES), options)
