"""Every statistic that `statistic=` can name. Tests, intervals and tables all look here."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from .._data.options import check_choice
from .._estimators.xi_chatterjee import (
    chatterjee_interval_plan,
    chatterjee_options,
    chatterjee_plan,
)
from .._estimators.xi_debiased import debiased_interval_plan, debiased_plan
from .._estimators.xi_general import general_plan
from .._estimators.xi_plus import ranks_by_default, xi_plus_interval_plan, xi_plus_plan
from .._run.evaluate import Plan
from .chatterjee_test import RankedPairs, chatterjee_ranked_pairs, chatterjee_test_plan
from .kernel_test import kernel_test_plan, multiscale_analytic, multiscale_permuted
from .serial_test import one_lag, serial_plan

_ROLES = ("categorical", "nominal")
_SMOOTHING = ("feature_axis", "kernel", "bandwidth", "rank_x", "method")


class Statistic(NamedTuple):
    """A statistic is offered wherever it has a plan. Each is made by `f(pair, **options)`."""

    options: tuple[str, ...]  # Those of `read_pair` among them do not reach the plans.
    estimate: Callable[..., Plan] | None = None  # For `pairwise`.
    permuted: Callable[..., Plan] | None = None  # What a permutation test recomputes.
    analytic: Callable[..., Plan] | None = None  # Its formula gives `Tested`,
    interval: Callable[..., Plan] | None = None  # and this one an `Estimate`.
    on_tables: Callable[..., dict[str, Any]] = dict  # The options, with a table's defaults.
    ranked_pairs: Callable[..., RankedPairs] | None = None  # A faster way through a table.

    @property
    def test(self) -> Callable[..., Plan] | None:
        """Only tables offer a test with no `permuted`: one whose rows must keep their order."""
        return self.permuted or self.analytic

    @property
    def test_options(self) -> tuple[str, ...]:
        """A test has a `method` and an `rng` of its own."""
        return tuple(name for name in self.options if name not in ("method", "rng"))

    @property
    def nominal(self) -> bool | None:
        """The default of `nominal`: False if the statistic needs an ordered response."""
        return None if "nominal" in self.options else False

    def seeded(self, rng: Any) -> dict[str, Any]:
        """The `rng` of a test or an interval as an option, if the statistic draws too."""
        return {"rng": rng} if "rng" in self.options else {}


STATISTICS = {
    "xi_plus": Statistic(
        options=(*_ROLES, *_SMOOTHING),
        estimate=xi_plus_plan,
        permuted=xi_plus_plan,
        analytic=kernel_test_plan,
        interval=xi_plus_interval_plan,
        on_tables=ranks_by_default,
    ),
    "chatterjee": Statistic(
        options=(*_ROLES, "ties", "rng", "normalize"),
        estimate=chatterjee_plan,
        permuted=chatterjee_plan,
        analytic=chatterjee_test_plan,
        interval=chatterjee_interval_plan,
        on_tables=chatterjee_options,
        ranked_pairs=chatterjee_ranked_pairs,
    ),
    "debiased": Statistic(
        options=(*_ROLES, "feature_axis", "method", "adaptive"),
        estimate=debiased_plan,
        interval=debiased_interval_plan,
    ),
    "multiscale": Statistic(
        options=(*_ROLES, "feature_axis", "kernel"),
        permuted=multiscale_permuted,
        analytic=multiscale_analytic,
    ),
    "general": Statistic(
        options=("categorical", *_SMOOTHING, "k", "l", "r", "s"),
        permuted=general_plan,
        on_tables=ranks_by_default,
    ),
    "serial": Statistic(options=(*_ROLES, "lags"), analytic=serial_plan, on_tables=one_lag),
}


def find_statistic(
    name: Any, use: Literal["estimate", "permuted", "test", "interval"]
) -> tuple[Statistic, Callable[..., Plan]]:
    """The statistic that the user named, and its plan for one use."""
    offered = [key for key, statistic in STATISTICS.items() if getattr(statistic, use)]
    statistic = STATISTICS[check_choice("statistic", name, offered)]
    return statistic, getattr(statistic, use)
