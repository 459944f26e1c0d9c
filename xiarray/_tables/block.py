"""Some like columns of a table, with what is computed once for them."""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from .._backend import Array, Backend
from .._core.base.response import sort_response
from .._core.base.sample import complete_sample
from .._core.base.scales import is_nearly_constant
from .._core.quadratic.responses import PreparedResponses, prepare_columns
from .._inference.independence import needs_float64
from .._inputs.columns import Column, Kind, varies
from .job import Job
from .sparse import nonzero_entries, stored_entries
from .table import Table, Traits


@dataclass
class Block:
    be: Backend
    table: Table
    positions: list[int]
    job: Job
    _prepared: PreparedResponses | None = field(default=None, init=False)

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

    def only(self, numbers: list[int]) -> Self:
        if len(numbers) == self.width:
            return self
        return replace(self, positions=[self.positions[number] for number in numbers])

    @cached_property
    def column(self) -> Column:
        return self.table.load(self.positions)

    @cached_property
    def varies(self) -> Array:
        is_short = self.traits.entries is not None
        return varies(self.be, Column(self.entries[0]) if is_short else self.column)

    @cached_property
    def constant_titles(self) -> dict[str, None]:
        """For a warning."""
        return self.titles(~self.varies) if self.be.warns and self.traits.usable else {}

    @cached_property
    def nearly_constant_titles(self) -> dict[str, None]:
        """For a warning. A sparse column has zeros, so it cannot be."""
        be, traits = self.be, self.traits
        if not (be.warns and traits.usable and traits.entries is None):
            return {}
        found = is_nearly_constant(be, self.column.values)
        return {} if found is None else self.titles(found)

    def titles(self, flags: Array) -> dict[str, None]:
        """Those of the columns that have a flag in the (columns, 1) `flags`."""
        chosen = itertools.compress(self.positions, self.be.to_list(flags[:, 0]))
        return dict.fromkeys(map(self.table.title, chosen))

    @cached_property
    def ranked_pairs(self) -> Any:
        if self.job.test and needs_float64(self.be, self.table.n):
            return None
        return self.job.ranked_pairs(self.traits.kind)

    @cached_property
    def ranked_predictors(self) -> Any:
        return self.be.loops.call(self.ranked_pairs.predictors, self.column.values)

    @cached_property
    def ranked_responses(self) -> Any:
        return self.be.loops.call(self.ranked_pairs.responses, self.column.values)

    def responses(self, strict: bool) -> PreparedResponses:
        """For the predictors of one job, which all agree in `strict`."""
        be, test = self.be, self.job.test
        if self._prepared is None and self.nominal:
            sample = complete_sample(be, be.orderable(self.column.values), nominal=True)
            self._prepared = PreparedResponses.of(be, sort_response(be, sample), strict, test)
        elif self._prepared is None:
            self._prepared = prepare_columns(be, *self.entries, self.table.n, strict, test)
        return self._prepared

    @cached_property
    def entries(self) -> tuple[Array, Array | None]:
        """The columns as `sort_columns` takes them."""
        if self.nominal:
            return self.column.values, None
        if self.traits.entries is None:
            return nonzero_entries(self.be, self.column.values)
        return stored_entries(self.table.matrix, self.positions)
