"""Every statistic that `statistic=` can name. Tests, intervals and tables all look here."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from .._inputs.options import check_choice
from .._run.plan import Plan, RankedPairs
from . import chatterjee, debiased, features, smoothed


class Statistic(NamedTuple):
    """A statistic is offered wherever it has a plan. Each is made by `f(pair, **options)`."""

    options: tuple[str, ...]  # Those of `read_pair` among them do not reach the plans.
    estimate: Callable[..., Plan] | None = None  # For `pairwise`.
    permuted: Callable[..., Plan] | None = None  # What a permutation test recomputes.
    analytic: Callable[..., Plan] | None = None  # It and its log p.
    interval: Callable[..., Plan] | None = None  # It, its standard error, and perhaps its bias.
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


_ROLES = ("categorical", "nominal")
_SMOOTHER = ("feature_axis", "kernel", "bandwidth", "rank_x", "method")

STATISTICS = {
    "xi_plus": Statistic(
        options=(*_ROLES, *_SMOOTHER),
        estimate=smoothed.estimate,
        permuted=smoothed.estimate,
        analytic=smoothed.analytic,
        interval=smoothed.interval,
        on_tables=smoothed.on_tables,
    ),
    "chatterjee": Statistic(
        options=(*_ROLES, "ties", "rng", "normalize"),
        estimate=chatterjee.estimate,
        permuted=chatterjee.estimate,
        analytic=chatterjee.analytic,
        interval=chatterjee.interval,
        on_tables=chatterjee.checked,
        ranked_pairs=chatterjee.ranked_pairs,
    ),
    "debiased": Statistic(
        options=(*_ROLES, "feature_axis", "method", "adaptive"),
        estimate=debiased.estimate,
        interval=debiased.interval,
    ),
    "multiscale": Statistic(
        options=(*_ROLES, "feature_axis", "kernel"),
        permuted=smoothed.multiscale_permuted,
        analytic=smoothed.multiscale_analytic,
    ),
    "general": Statistic(
        options=("categorical", *_SMOOTHER, "k", "l", "r", "s"),
        permuted=smoothed.general,
        on_tables=smoothed.on_tables,
    ),
    "serial": Statistic(
        options=(*_ROLES, "lags"), analytic=features.serial, on_tables=features.one_lag
    ),
}


def find(
    name: Any, use: Literal["estimate", "permuted", "test", "interval"]
) -> tuple[Statistic, Callable[..., Plan]]:
    """The statistic that the user named, and its plan for one use."""
    offered = [key for key, statistic in STATISTICS.items() if getattr(statistic, use)]
    statistic = STATISTICS[check_choice("statistic", name, offered)]
    return statistic, getattr(statistic, use)
