"""What to compute for each pair of columns."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

from .._backend import Backend
from .._inference.independence import plan_of_test
from .._inputs.columns import Column, Kind, missing_mask
from .._inputs.groups import with_groups
from .._inputs.options import check_choice, check_flag, check_known
from .._inputs.pairs import Pair, read_pair
from .._inputs.types import NanPolicy
from .._plans import Statistic, find
from .._run.plan import Plan, RankedPairs

Use = Literal["estimate", "test"]


class Job(NamedTuple):
    name: str
    statistic: Statistic
    use: Use
    nan_policy: str
    options: dict[str, Any]
    log: bool
    categorical: Any
    nominal: Any
    results: int  # How many its plans give.
    groups: Column | None = None  # For the rows that the tables have by now.

    @classmethod
    def of_plan(cls, plan: Callable[[Pair], Plan], results: int) -> Self:
        """For something that `statistic=` cannot name. Missing rows are left out."""
        return cls("", Statistic((), plan), "estimate", "omit", {}, False, None, None, results)

    @property
    def test(self) -> bool:
        return self.use == "test"

    @property
    def permutes(self) -> bool:
        return self.test and self.options.get("method", "asymptotic") != "asymptotic"

    @property
    def is_serial(self) -> bool:
        return self.test and self.statistic.permuted is None

    def has_all_labels(self, be: Backend) -> bool:
        """Whether each row is known to have its group, if there are any."""
        absent = self.groups and missing_mask(be, self.groups.values, self.groups.missing)
        return absent is None or (be.is_concrete(absent) and not bool(be.xp.any(absent)))

    def ranked_pairs(self, kind: Kind) -> RankedPairs | None:
        """The way for complete columns that ranks each only once, if there is one."""
        if self.statistic.ranked_pairs is None or self.permutes or self.groups is not None:
            return None
        return self.statistic.ranked_pairs(kind, self.test, **self.options)

    def plan(self, x: Column, y: Column) -> tuple[Pair, Plan]:
        """For columns that have their roles, and broadcast."""
        pair = with_groups(read_pair(x, y, axis=-1, nan_policy=self.nan_policy), self.groups)
        if self.test and not self.is_serial:
            return pair, plan_of_test(pair, self.name, **self.options)
        return pair, getattr(self.statistic, self.use)(pair, **self.options)


def read_job(
    name: str, use: Use, nan_policy: str, options: dict[str, Any], log: bool = False
) -> Job:
    statistic, _ = find(name, use)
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
    results = 2 if use == "test" else 1
    job = Job(name, statistic, use, nan_policy, options, check_flag("log", log), *roles, results)
    # A series cannot drop its missing rows.
    return job._replace(nan_policy="propagate") if job.is_serial and nan_policy == "omit" else job
