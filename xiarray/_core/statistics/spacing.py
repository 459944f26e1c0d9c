"""How the values of x are spaced: as independent draws are, or with ties, or by a design."""

from ..._backend import Array, Arrays, Backend

# On the host, a long x is looked at only once in so many places. The step is a prime, so that it
# does not keep pace with the copies of each row.
_LONG, _STEP = 2**13, 23
# At each, the gaps on both sides are compared, and so are the stretches of so many gaps.
_GAPS = 4
# Each line has a limit, and the share of the places that it takes to decide.
# The shorter gap over both stretches. Of independent draws, 1 in 600 is under it.
_NEAR_TIE, _SOME = 1 / 8192, 1 / 100
# The shorter gap over both gaps. Calendar months are above it.
_EVEN, _MOST = 0.46, 0.75
# The shorter stretch over both stretches.
_UNEVEN, _FEW = 0.36, 0.25
# Independent draws have the first share under that last limit, give or take the second over the
# root of the places. That is about 3.5 standard errors.
_BY_CHANCE, _MARGIN = 0.43, 3.0


class Spacing:
    """Of the first `count` values of each sample. Each property is a (samples, 1) mask."""

    def __init__(self, be: Backend, ascending: Array, count: Array) -> None:
        n = ascending.shape[-1]
        step, places = _STEP if be.on_host and n > _LONG else 1, max(n - 2 * _GAPS, 0)

        def at(offset: int) -> Array:
            start = min(_GAPS + offset, n - places)
            return be.to_real(ascending[:, start : start + places : step])

        def shorter_and_both(gaps: int) -> Arrays:
            before, after = self.values - at(-gaps), at(gaps) - self.values
            return be.xp.minimum(before, after), before + after

        self.be, self.values = be, at(0)
        self.gap, self.gaps = shorter_and_both(1)
        self.stretch, self.stretches = shorter_and_both(_GAPS)
        self.places = be.xp.ceil(be.to_real(count - 2 * _GAPS) / step)
        self.is_place = be.arange(self.values.shape[-1], be.real) < self.places

    @property
    def has_ties(self) -> Array:
        """Exact or near ones, and enough to matter."""
        return self._share(~(self.gap > _NEAR_TIE * self.stretches)) > _SOME

    @property
    def has_near_ties(self) -> Array:
        return self._share((self.gap > 0) & (self.gap < _NEAR_TIE * self.stretches)) > _SOME

    @property
    def is_spread(self) -> Array:
        """More evenly than independent draws are."""
        most = self.be.xp.minimum(_BY_CHANCE - _MARGIN * self.places**-0.5, _FEW)
        return self._share(~(self.stretch > _UNEVEN * self.stretches)) < most

    @property
    def is_even(self) -> Array:
        """Whether x rises in equal steps."""
        return self._share(self.gap > _EVEN * self.gaps) > _MOST

    @property
    def is_whole(self) -> Array:
        return self._share(self.values != self.be.xp.round(self.values)) == 0

    def _share(self, flags: Array) -> Array:
        return self.be.to_real(self.be.count(flags & self.is_place)) / self.places
