"""The columns of `given`, as the regression takes them: joint classes, and numbers."""

import math
from typing import NamedTuple, Self

from ..._backend import Array, Arrays, Backend
from ..base.ranks import joint_classes
from ..base.sample import Sample
from .features import indicators

# The share of the degrees of freedom that the regression may use and still be trusted.
MOST_USED = 0.6
# A column of up to so many classes may enter as indicators.
_FEW_CLASSES = 8


class Conditions(NamedTuple):
    """Each array is (1, n)."""

    labels: Array  # The rows' joint classes. Padding has the last.
    most_classes: int
    numbers: Arrays

    @classmethod
    def of(cls, be: Backend, sample: Sample, classes: tuple[int, ...]) -> Self:
        """From the first predictors. `classes` bounds those of each, and is 0 for numbers."""
        n, numbers = sample.y.shape[-1], []
        labelled, most_classes = [be.full((1, n), 0, be.index)], 1
        for values, count in zip(sample.predictors, classes, strict=False):
            if not count:
                numbers.append(values)
            elif count <= _largest_as_indicators(classes, n):
                each = indicators(be, sample, values, count)
                numbers += [each[:, number, :] for number in range(1, count)]
            else:
                labelled.append(values)
                most_classes *= count
        labels = sample.masked(be, joint_classes(be, tuple(labelled)), n + 1)
        return cls(labels, most_classes, tuple(numbers))


def number_count(classes: tuple[int, ...], n: int) -> int:
    """How many `numbers` the `Conditions` of n rows have."""
    largest = _largest_as_indicators(classes, n)
    return classes.count(0) + sum(count - 1 for count in classes if 0 < count <= largest)


def has_classes(classes: tuple[int, ...], n: int) -> bool:
    """Whether any column is crossed into the `labels` of the `Conditions`."""
    return max(classes, default=0) > _largest_as_indicators(classes, n)


def term_count(dimensions: int, n: int) -> int:
    """How many terms each stratum has, with so many numbers."""
    return _quadratic_terms(dimensions) if has_products(dimensions, n) else 1 + 2 * dimensions


def has_products(dimensions: int, n: int | Array) -> bool | Array:
    """Whether n rows can afford the product of each two numbers."""
    return _quadratic_terms(dimensions) <= MOST_USED * (1 + 1e-6) * n


def _quadratic_terms(dimensions: int) -> int:
    return (dimensions + 1) * (dimensions + 2) // 2 + dimensions


def _largest_as_indicators(classes: tuple[int, ...], n: int) -> int:
    """Columns with up to so many classes enter as indicators; 0 if all can be crossed.

    Crossing many columns would leave each row alone in its cell.
    """
    counts = [count for count in classes if count > 1]
    crossed = math.prod(counts) * _quadratic_terms(classes.count(0))
    return _FEW_CLASSES if len(counts) > 1 and crossed > int(MOST_USED * n) else 0
