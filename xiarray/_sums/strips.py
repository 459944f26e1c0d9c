"""The sums at the nodes in array code, from strips of rows that are summed side by side.

The x axis is cut into sections as wide as the kernel's reach. Each row is an entry of its own
section and of the two beside it. A section's entries keep the order of y, and are cut into strips.

The pairs are summed as distances: d_kl is the number of ranks between the two rows' y, or for a
nominal y, 1 if their classes differ. A row's level is the number of rows with a lower y.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from .._backend import Array, Arrays, Backend
from .engine import stored
from .nodes import DENSITY, POWERS, REACH, RESOLUTION, Lattice, NodeSums
from .stencils import to_cells

# So many rows are summed by one small matrix product.
_BLOCK = 32

NODES = REACH * DENSITY  # To a section.
# Times this, the sum over the nodes of two rows' squared weights is their weight on each other.
_CONVOLUTION = math.sqrt(2 / math.pi) / DENSITY
# An entry this far from its section has no weight, and no product of weights underflows.
_NOWHERE = 3.0 * REACH
# A tile has one strip for so many of its elements, so that its running sums stay in the cache.
_STRIP_COST = 8 * NODES


class Entries(NamedTuple):
    """The entries of all sections, end to end. The last two arrays are (samples, sections + 1)."""

    order: Array  # Each entry as three times its row, plus 0, 1 or 2.
    edges: Array  # The entries before each section, and before the end.
    firsts: Array  # The same for the strips.


class SectionSums(NamedTuple):
    """Sums at the nodes, each as (samples, nodes)."""

    w: Array
    wf: Array
    w_level: Array  # Of w_k times the number of rows below k.
    distances: Array  # Of w_k w_l d_kl, over k < l.
    w2: Array | None = None
    w2f: Array | None = None


@dataclass
class Strips(Lattice):
    """Each strip is summed from nothing, and a running sum then joins those of a section."""

    def __post_init__(self) -> None:
        self.levels = self.window.chosen(self.be, self.response.start)  # The rows below each y.
        self.entries = self._gathered()

    def sums(self, squares: bool, own: bool = False) -> NodeSums:
        xp, n, (found, before) = self.be.xp, self.response.n, self._section_sums(squares)
        if self.response.nominal:
            pairs, own_sums = -2 * found.distances, None
            if own:
                mirror = self._mirrored()
                later = mirror._earlier_distances(mirror._section_sums(True)[1])
                own_sums = -(self._earlier_distances(before) + xp.flip(later, axis=-1))
        else:
            # M_kl is the mean of the two diagonal entries, less half their distance.
            w_diagonal = self.diagonal[:, :1] * found.w - found.w_level / n
            pairs = found.w * w_diagonal - found.distances / n
            own_sums = self._earlier_distances(before) / -n if own else None
        return NodeSums(pairs, found.w, found.wf, found.w2, found.w2f, own_sums)

    def interpolant(self, values: Array) -> Callable[[Array], Arrays]:
        polynomials = to_cells(self.be, values, RESOLUTION, (values.shape[-1],), POWERS)
        return partial(self._evaluated, polynomials)

    # The layout.

    @property
    def sections(self) -> int:
        """Those of the window, and one more at each end."""
        return self.window.bins // REACH + 3

    @property
    def length(self) -> int:
        """The entries in a strip. Short strips are many to join, and long ones pad each section."""
        n = self.window.x.shape[-1]
        wanted = min(max(math.sqrt(n) / 3, 32), 512, max(2 * n / self.sections, 4))
        return int(2 ** round(math.log2(wanted)))

    @property
    def most_strips(self) -> int:
        """A bound from the shapes alone."""
        return 3 * int(self.window.x.shape[-1]) // self.length + self.sections

    def _gathered(self) -> Entries:
        """By one stable sort of small integers."""
        be, xp, window, sections = self.be, self.be.xp, self.window, self.sections
        dtype = xp.uint8 if sections < 254 else xp.int16 if sections < 32_765 else xp.int32
        keys = xp.astype((window.x - window.origin) / REACH, dtype)
        if window.weighs is not None:
            keys = xp.where(window.weighs, keys, be.full((1, 1), sections, dtype))
        keys = xp.reshape(keys[..., None] + be.arange(3, dtype), (keys.shape[0], -1))
        keys, order = be.sorting.sort_with_order(keys)
        edges = be.sorting.searchsorted(keys, be.arange(sections + 1, dtype))
        strips = (edges[:, 1:] - edges[:, :-1] + (self.length - 1)) // self.length
        return Entries(order, edges, be.cumsum(strips, initial=True))

    def _earlier_distances(self, before: Any) -> Array:
        """(W.2): at each row j, the sum of w_k d_jk over the rows k before it."""
        found = self._entry_distances(before)
        return _CONVOLUTION * (found[:, 0::3] + found[:, 1::3] + found[:, 2::3])

    def _mirrored(self) -> "Strips":
        """With the rows in the opposite order."""
        flip, window = partial(self.be.xp.flip, axis=-1), self.window
        weighs = None if window.weighs is None else flip(window.weighs)
        window = window._replace(x=flip(window.x), weighs=weighs, rows=None)
        response = self.response._replace(start=-flip(self.levels))
        return replace(self, window=window, response=response, factor=window.x)

    # The three steps that a GPU has kernels for.

    def _section_sums(self, squares: bool) -> tuple[SectionSums, Any]:
        """Also what `_entry_distances` needs, if there are `squares`."""
        be, xp, nominal, owners = self.be, self.be.xp, self.response.nominal, self._owners
        width = NODES * (1 + squares)

        def paste(whole: Arrays, part: Arrays) -> Arrays:
            first, *sums = part
            return tuple(be.loops.paste(a, first, b) for a, b in zip(whole, sums, strict=True))

        room = tuple(be.full((*owners.shape, size), 0.0) for size in (1, 1, *[width] * 5))
        found = self._over_tiles(partial(self._strip_sums, squares), paste, room)
        level, span, w, wf, w_span, last, distances = found

        is_later = ~be.sorting.changes(owners)[..., None]

        def before_each(running: Array) -> Array:
            return xp.where(is_later, xp.roll(running, 1, axis=1), 0.0)

        running = grouped_running_sums(be, w, owners)
        w_before, groups = before_each(running), owners
        if nominal:  # A new class is at the same distance from all the rows before it.
            groups = be.cumsum(be.to_index(~is_later | (span > 0))[..., 0])
        last_before = before_each(grouped_running_sums(be, last + span * w_before, groups))
        distances = distances + w_before * w_span + last_before * (w - w_span if nominal else w)
        rest = xp.concat([(level * w + w_span)[..., :NODES], distances[..., :NODES], wf], axis=-1)
        w, *w2 = self._totals(running)
        w_level, distances, wf, *w2f = self._totals(grouped_running_sums(be, rest, owners))
        before = (w_before[..., NODES:], last_before[..., NODES:]) if squares else None
        return SectionSums(w, wf, w_level, distances, *w2, *w2f), before

    def _entry_distances(self, before: Any) -> Array:
        """Each entry's terms of (W.2), as (samples, 3 n)."""
        be, xp, (samples, n) = self.be, self.be.xp, self.window.x.shape

        def step(state: Arrays, u: Array, rise: Array) -> tuple[Arrays, Arrays]:
            total, last = state
            w, last = self._weights(u, -1.0), self._moved_on(total, last, rise)
            return (total + w, last), (xp.sum(w * last, axis=self._node_axis),)

        def tile(first: Any, length: int) -> Arrays:
            entries, u, levels = self._laid_out(first, length)
            own = (be.loops.cut(each, first, length) for each in before)
            state = tuple(be.contiguous(xp.moveaxis(each, -1, self._node_axis)) for each in own)
            (found,) = self._scan(step, state, (u, self._rises(levels)))[1]
            written = xp.where(u < _NOWHERE, entries, 3 * n), xp.moveaxis(found, 0, -1)
            return tuple(xp.reshape(each, (samples, -1)) for each in written)

        room = (be.full((samples, 3 * n + 1), 0.0),)
        return self._over_tiles(tile, partial(stored, be), room)[0][:, :-1]

    def _evaluated(self, polynomials: Array, x: Array) -> Arrays:
        """The `polynomials` of the cells, (samples, sums, cells, powers), at `x`."""
        be, xp, floor = self.be, self.be.xp, self.be.xp.floor(DENSITY * x)
        cell = be.to_index(floor - DENSITY * (self.window.origin - REACH))
        u, values = DENSITY * x - floor - 0.5, []
        for coefficients in xp.unstack(polynomials, axis=1):
            found = be.take_rows(coefficients, cell)
            value = found[..., -1]
            for power in reversed(range(POWERS - 1)):
                value = value * u + found[..., power]
            values.append(value)
        return tuple(values)

    # The array code for a tile of strips. Its arrays are (samples, strips, entries).

    @property
    def _node_axis(self) -> int:
        """Of the running sums. NumPy needs long inner loops, and a GPU shares one entry's reads."""
        return 0 if self.be.on_host else -1

    @cached_property
    def _tiles(self) -> tuple[int, int]:
        """How many there are, and the strips in each."""
        loops, firsts = self.be.loops, self.entries.firsts
        strips = loops.capacity(firsts[:, -1:], self.most_strips)
        length = loops.tile_length(strips, _STRIP_COST * firsts.shape[0])
        return math.ceil(strips / length), length

    @cached_property
    def _owners(self) -> Array:
        """The section of each strip. For a spare strip, it is the number of sections."""
        return self.be.sorting.segment_numbers(self.entries.firsts, math.prod(self._tiles))

    def _over_tiles(self, compute: Callable[..., Any], merge: Any, state: Arrays) -> Arrays:
        """Merge `compute(first, length)` over the tiles of strips."""
        tiles, length = self._tiles
        return self.be.loops.reduce(tiles, lambda i: compute(i * length, length), merge, state)

    def _totals(self, running: Array) -> list[Array]:
        """Running sums at each section's last strip: (samples, nodes) for every `NODES` columns."""
        xp, firsts = self.be.xp, self.entries.firsts
        totals = self.be.take_rows(running, xp.maximum(firsts[:, 1:] - 1, 0))
        totals = xp.where((firsts[:, 1:] > firsts[:, :-1])[..., None], totals, 0.0)
        parts = (totals[..., i : i + NODES] for i in range(0, totals.shape[-1], NODES))
        return [xp.reshape(part, (part.shape[0], -1)) for part in parts]

    def _laid_out(self, first: Any, length: int) -> Arrays:
        """The strips' entries and their x in the section; and their levels, after the one before.

        A strip that is not full repeats its last entry, with no weight.
        """
        be, xp, (order, edges, firsts) = self.be, self.be.xp, self.entries
        owners = be.loops.cut(self._owners, first, length)
        low, high = (be.take(edges, xp.minimum(owners + i, self.sections)) for i in (0, 1))
        start = low + (first + be.arange(length) - be.take(firsts, owners)) * self.length
        start, low, high, owners = (each[..., None] for each in (start, low, high, owners))
        wanted = start + (be.arange(self.length + 1) - 1)
        entries = self._at(order, xp.maximum(be.clip(wanted, low, high - 1), 0))
        # Whole numbers are subtracted exactly, so float32 keeps the digits of x.
        u = self._at(self.window.x, entries // 3)
        u = u - (self.window.origin[..., None] + REACH * be.to_real(owners - 1))
        u = xp.where(wanted < high, u, _NOWHERE)
        return entries[..., 1:], u[..., 1:], self._at(self.levels, entries // 3)

    def _strip_sums(self, squares: bool, first: Any, length: int) -> Arrays:
        """`first`, and then each strip's own sums, as (samples, strips, nodes or 1).

        The first two are the level of the entry before the strip, and that entry's distance to the
        strip's last. Then come the sums of w; of w times the factor; of w times the distance to the
        entry before; of w times the distance to the last entry; and of w_k w_l d_kl over k < l.
        With `squares`, the same sums of w² follow as more nodes.
        """
        be, xp, (entries, u, levels) = self.be, self.be.xp, self._laid_out(first, length)
        factors = self._at(self.window.chosen(be, self.factor), entries // 3)
        spans = self._distance(levels[..., 1:] - levels[..., :1])

        def step(state: Arrays, u: Array, rise: Array, f: Array, span: Array) -> tuple[Any, Arrays]:
            total, wf, w_span, last, distances = state
            w, last = self._weights(u, -0.5), self._moved_on(total, last, rise)
            w = xp.concat([w, w * w], axis=self._node_axis) if squares else w
            total += w
            wf += w * f
            w_span += w * span
            distances += w * last
            return (total, wf, w_span, last, distances), ()

        nodes, strips = (NODES * (1 + squares),), tuple(u.shape[:2])
        shape = strips + nodes if self._node_axis else nodes + strips
        zeros = tuple(be.full(shape, 0.0) for _ in range(5))
        sums = self._scan(step, zeros, (u, self._rises(levels), factors, spans))[0]
        ends = be.to_real(levels[..., :1]), spans[..., -1:]
        return first, *ends, *(xp.moveaxis(each, self._node_axis, -1) for each in sums)

    def _scan(self, step: Callable[..., Any], state: Arrays, arrays: Arrays) -> tuple[Any, Arrays]:
        """Along the entries. Each step gets them in a shape that broadcasts with the nodes."""
        arrays = tuple(self.be.contiguous(self.be.xp.moveaxis(each, -1, 0)) for each in arrays)
        arrays = tuple(each[..., None] for each in arrays) if self._node_axis else arrays
        return self.be.loops.scan(step, state, arrays)

    def _weights(self, u: Array, scale: float) -> Array:
        """exp(`scale` d²) for the distances d from one entry of each strip to the nodes."""
        exponent = u - self.be.constant(_positions, self._node_axis)
        exponent *= exponent
        exponent *= scale
        return self.be.xp.exp(exponent)

    def _moved_on(self, total: Array, last: Array, rise: Array) -> Array:
        """The weighted distances to the next entry, from those to the `last` and all weight."""
        if self.response.nominal:
            return self.be.xp.where(rise > 0, total, last)
        return last + rise * total

    def _rises(self, levels: Array) -> Array:
        return self._distance(levels[..., 1:] - levels[..., :-1])

    def _distance(self, ranks: Array) -> Array:
        return self.be.to_real(ranks > 0 if self.response.nominal else ranks)

    def _at(self, values: Array, positions: Array) -> Array:
        """Gather from (samples, n) by `positions`, (samples, strips, entries)."""
        flat = self.be.xp.reshape(positions, (positions.shape[0], -1))
        return self.be.xp.reshape(self.be.take(values, flat), positions.shape)


def _positions(axis: int) -> list[Any]:
    """Of the nodes in their section, along the first `axis` of three or along the last."""
    return [node / DENSITY if axis else [[node / DENSITY]] for node in range(NODES)]


# On a GPU, the nodes of a section are the threads of one warp. To sum a strip, a thread takes four
# of them, and keeps so many sums for each.
STRIP_THREADS, STRIP_SUMS = NODES // 4, 10


class CudaStrips(Strips):
    """By CUDA kernels. Nothing is padded, and no weight is ever in memory."""

    @staticmethod
    def serves(be: Backend) -> bool:
        """Whether there are kernels for these arrays."""
        return be.kernels(__name__) is not None

    @property
    def length(self) -> int:
        """A strip and a section are each walked in turn, so both should be short."""
        return max(128, math.isqrt(self.window.x.shape[-1]))

    def _section_sums(self, squares: bool) -> tuple[SectionSums, Any]:
        be, kernels, samples = self.be, self.be.kernels(__name__), self.window.x.shape[0]
        strips = be.empty((samples, self.most_strips, STRIP_SUMS, NODES))
        factor = self.window.chosen(be, self.factor)
        self._over_strips("strip_sums", STRIP_THREADS, factor, strips)
        sums = be.empty((len(SectionSums._fields), samples, self.sections * NODES))
        joined = strips, self.entries.firsts, self.response.nominal
        kernels.launch("join_strips", samples * self.sections * NODES, *joined, sums)
        return SectionSums(*sums), strips

    def _entry_distances(self, before: Any) -> Array:
        found = self.be.full(self.entries.order.shape, 0.0)
        self._over_strips("earlier_distances", NODES, before, found)
        return found

    def _evaluated(self, polynomials: Array, x: Array) -> Arrays:
        found, threads = self.be.empty((polynomials.shape[1], *x.shape)), math.prod(x.shape)
        arguments = x, self.window.origin, polynomials, found
        self.be.kernels(__name__).launch("to_rows", threads, *arguments)
        return tuple(found)

    def _over_strips(self, name: str, threads: int, *arguments: Array) -> None:
        """Launch a kernel with so many `threads` for each strip."""
        x, origin, *_ = self.window
        levels = self.be.xp.broadcast_to(self.levels, x.shape)
        layout = x, origin, levels, *self.entries, self.length, self.response.nominal
        in_all = x.shape[0] * self.most_strips * threads
        self.be.kernels(__name__).launch(name, in_all, *layout, *arguments)


def grouped_running_sums(be: Backend, table: Array, groups: Array) -> Array:
    """Down the rows, within each run of the ascending `groups`, which are (samples, rows).

    A difference of plain running sums would leave a light group no digits after a heavy one.
    """
    xp, (samples, rows, columns) = be.xp, table.shape
    size = rows if rows <= 2 * _BLOCK else _BLOCK
    if spare := -rows % size:
        table = xp.concat([table, be.full((samples, spare, columns), 0.0)], axis=1)
        groups = xp.concat([groups, be.full((samples, spare), -1, groups.dtype)], axis=1)
    groups = xp.reshape(groups, (samples, -1, size, 1))
    is_added = (groups == xp.matrix_transpose(groups)) & (be.arange(size).T >= be.arange(size))
    sums = be.numerics.matmul(be.to_real(is_added), xp.reshape(table, (samples, -1, size, columns)))
    if rows > size:
        lasts = groups[:, :, -1, 0]
        ends = xp.roll(grouped_running_sums(be, sums[:, :, -1, :], lasts), 1, axis=1)
        before = xp.where(be.arange(lasts.shape[1]) > 0, xp.roll(lasts, 1, axis=1), -1)
        sums += be.to_real(groups == before[..., None, None]) * ends[:, :, None, :]
    return xp.reshape(sums, (samples, -1, columns))[:, :rows, :]
