"""Spearman's correlation, which tells the direction of a relation."""

from ..._backend import Arrays, Backend
from ..base.ranks import mid_ranks, rank
from ..base.sample import Sample


def spearman(be: Backend, sample: Sample) -> Arrays:
    """The correlation of the mid-ranks of x and y, for each sample."""
    u, v = (mid_ranks(be, sample, rank(be, sample, each)) - 0.5 for each in (sample.x, sample.y))
    return (be.clip(be.sum(u * v) / be.xp.sqrt(be.sum(u * u) * be.sum(v * v)), -1.0, 1.0),)
