"""A table of any kind, read a block of like columns at a time."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from .._backend import Array, Backend
from .._inputs.columns import Column, Diagnostic, Kind
from .._inputs.labels import Labels
from .._inputs.warnings import listed
from .sparse import by_columns, dense_columns, entry_bounds, is_complete


class Traits(NamedTuple):
    """Columns share a block only if they agree in these."""

    kind: Any
    dtype: Any
    complete: bool  # Known to have no missing entry.
    usable: bool = True  # If not, its diagnostics say why.
    entries: int | None = None  # For a mostly empty sparse column, a bound on its nonzeros.


@dataclass(frozen=True)
class Table:
    name: str  # Of the argument.
    n: int
    traits: Sequence[Traits]
    read: Callable[[list[int]], Column]
    labels: Labels | None = None
    is_column: bool = False  # Passed as one column, not as a table.
    columns: Sequence[Column] | None = None  # If each was read on its own, on the host.
    matrix: Any = None  # The table by columns, if it is sparse.
    tracks_gradient: bool = False
    diagnostics: Mapping[int, Sequence[Diagnostic]] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return len(self.traits)

    @property
    def names(self) -> Sequence[Any]:
        return range(self.width) if self.labels is None else self.labels.names

    def title(self, position: int) -> str:
        """What messages call a column."""
        if self.columns is not None and (title := self.columns[position].title):
            return title
        return f"`{self.name}`" if self.is_column else f"`{self.name}[{self.names[position]!r}]`"

    def load(self, positions: list[int]) -> Column:
        """Some like columns, as (columns, n)."""
        return replace(self.read(positions), kind=self.traits[positions[0]].kind, has_role=True)

    def unordered(self) -> list[int]:
        """The usable columns that hold classes with no order."""
        return [i for i, t in enumerate(self.traits) if t.usable and t.kind is Kind.UNORDERED]

    def blocks(self, most: Callable[[Traits], int]) -> Iterator[list[int]]:
        groups: dict[Traits, list[int]] = defaultdict(list)
        for position, traits in enumerate(self.traits):
            groups[traits].append(position)
        for traits, group in groups.items():
            yield from even_parts(group, most(traits))

    def with_rows(self, be: Backend, rows: Array) -> Self:
        if self.matrix is not None:
            return self.with_matrix(self.matrix[rows, :])

        def read(positions: list[int]) -> Column:
            return self.read(positions).reshaped(lambda array: be.xp.take(array, rows, axis=1))

        return replace(self, n=rows.shape[0], read=read)

    def known_complete(self, positions: Container[int]) -> Self:
        """For columns whose missing rows have been dropped."""
        each = enumerate(self.traits)
        return replace(
            self, traits=[t._replace(complete=t.complete or i in positions) for i, t in each]
        )

    def without(self, positions: Container[int | None]) -> Self:
        """These columns stay in their places, and get no result."""
        each = enumerate(self.traits)
        return replace(
            self, traits=[t._replace(usable=False) if i in positions else t for i, t in each]
        )

    def with_matrix(self, data: Any) -> Self:
        """With the values of a sparse matrix."""
        matrix = by_columns(data)
        facts = zip(self.traits, is_complete(matrix), entry_bounds(matrix), strict=True)
        traits = [
            Traits(old.kind, old.dtype, whole, old.usable, most) for old, whole, most in facts
        ]

        def read(positions: list[int]) -> Column:
            return Column(dense_columns(matrix, positions))

        return replace(self, n=matrix.shape[0], traits=traits, read=read, matrix=matrix)

    def only(self, *positions: int) -> Self:
        """Some columns, as if they had been passed alone."""
        return replace(
            self,
            traits=[self.traits[i]._replace(entries=None) for i in positions],
            read=lambda chosen: self.read([positions[i] for i in chosen]),
            labels=self.labels and Labels(self.labels.library, [self.names[i] for i in positions]),
            is_column=len(positions) == 1,
            columns=self.columns and [self.columns[i] for i in positions],
            matrix=None,
        )

    def listed(self, positions: Sequence[int]) -> str:
        return listed(list(map(self.title, positions)))


def even_parts(positions: list[int], most: int) -> Iterator[list[int]]:
    count = -(-len(positions) // max(1, most))
    size = -(-len(positions) // count)
    return (positions[start : start + size] for start in range(0, len(positions), size))
