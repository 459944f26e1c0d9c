"""Forward selection of features by conditional dependence."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from .._inputs.annotated import read_annotated
from .._inputs.labels import Labels
from .._inputs.types import Categorical, NanPolicy, NeighborTies, Seed, Standardize
from .._inputs.warnings import InputWarning, public, warn
from .._run.tidy import Tidy, objects, on_host, prints_as_table
from .forward import foci_positions


@prints_as_table
class Selection(NamedTuple):
    """The outcome of `foci`: the columns in the order chosen, and the coefficient after each."""

    selected: Any
    scores: Any

    def to_frame(self) -> Any:
        """A row for each step, in a frame of the input's library, or else of pandas."""
        return self._tidy().frame()

    def _tidy(self) -> Tidy:
        columns, labels = Tidy.of({"scores": self.scores}, "selected")
        selected = on_host(self.selected) if labels is None else objects(self.selected)
        return Tidy(columns | {"selected": selected}, labels)


@public
def foci(
    x: Any,
    y: Any,
    *,
    start: Iterable[Any] = (),
    max_features: int | None = None,
    stop: bool = True,
    alpha: float | None = None,
    standardize: Standardize = True,
    n_neighbors: int = 1,
    ties: NeighborTies | None = None,
    rng: Seed | None = None,
    categorical: Categorical | None = None,
    nominal: bool | None = None,
    nan_policy: NanPolicy = "omit",
    layer: str | None = None,
    progress: bool | None = None,
) -> Selection:
    """Select the columns of `x` that `y` depends on, by Azadkia and Chatterjee's FOCI.

    Each step adds the column that most raises `codec` of the chosen ones. No model is assumed.
    Constant columns, identifiers, and columns that repeat a chosen one's order or classes are never
    added. The steps depend on the values, so this function cannot run under `jit`.

    Parameters
    ----------
    x : array_like | frame
        A table, as in `pairwise`. Classes are coded one-hot.
    y : array_like | frame
        One response, or several as in `codec`. With an AnnData, their names will do.
    start : sequence of int or str
        Columns that are kept, and come first: positions, or names for a data frame.
    max_features
        The most columns to select, those of `start` included.
    stop
        Stop when no column raises the coefficient. If False, rank all that can be added.
    alpha
        Add a column only if `conditional_test`, given those before it, finds it at this level over
        the number of candidates. The chance of adding a needless one is then about `alpha`.
    standardize
        Scale numeric columns, and several responses, to unit standard deviation. `"rank"` first
        puts each on its mid-ranks, so that outliers and skew do not matter.
    n_neighbors
        How many neighbours `codec` averages over.
    ties
        What to do with equally near neighbours, as in `codec`.
    rng : int | generator | key
        For `ties="random"`.
    categorical : bool | list
        Which columns are classes, as in `pairwise`.
    nominal
        Whether the values of `y` are classes with no order, as in `xi_plus`.
    nan_policy
        `"omit"` drops each row that is missing in `y` or in a candidate column, so that all
        candidates are judged on the same rows. `"propagate"` skips columns with missing values.
    layer
        The layer of an AnnData to read, as in `pairwise`.
    progress
        As in `pairwise`.

    Returns
    -------
    Selection
        `(selected, scores)`. `selected` holds positions, or a list of names for a data frame. It
        prints as one table, which `to_frame()` gives too.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(2000, 10))
    >>> selected, scores = xa.foci(x, x[:, 2] * x[:, 5])
    >>> sorted(selected.tolist())
    [2, 5]
    """
    x, y = read_annotated(layer, x=x, y=y)
    positions, scores, labels = foci_positions(
        x,
        y,
        start=start,
        max_features=max_features,
        stop=stop,
        alpha=alpha,
        standardize=standardize,
        n_neighbors=n_neighbors,
        ties=ties,
        rng=rng,
        categorical=categorical,
        nominal=nominal,
        nan_policy=nan_policy,
        progress=progress,
    )
    if labels is None:
        return Selection(positions, scores)
    names = [labels.names[position] for position in positions.tolist()]
    for name, position in zip(names, positions.tolist(), strict=True):
        if list(labels.names).count(name) > 1:
            warn(
                f"`x` has duplicate columns named {name!r}, and `foci` selected the one at "
                f"position {position}. Give each column a name of its own.",
                InputWarning,
            )
    return Selection(names, Labels(labels.library, names).vector(scores, "score"))
