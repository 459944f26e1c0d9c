"""Several predictors as two indices, each from a fit that has not seen the row or its group.

Tables here are (samples, rows, columns).
"""

from typing import NamedTuple, Self

from .._backend import Array, Arrays, Backend
from .._sums.features import normal_scores, normal_scores_of
from .._sums.ranks import Segments
from .._sums.sample import Sample
from .additive import MOST_TERMS, AdditiveModel
from .folds import FOLDS, Folds
from .kernel_ridge import regress

# A fit learns from so many rows at most, and its kernel from so many columns.
_MOST_ROWS, _MOST_COLUMNS = 2**15, 48
# Further classes of y share an output.
MOST_OUTPUTS = 32
# A column's curve counts as much as its ranks if it has this part of the signal's deviation.
_USUAL_CURVE = 0.35
# The spread matters less to the loss than the location does, and shows less detail.
_EFFORT_ON_SPREAD = 0.4
# A row takes about as long here as so many elements of a plain operation.
WORK_OF_A_ROW = 100


class Indices(NamedTuple):
    """Two functions of the predictors, as (samples, n)."""

    first: Array  # Where y lies; or its likeliest class, and by how much.
    second: Array  # How far it spreads; or its two likeliest classes.
    # By how much of itself the fit's error is lower on its own rows, as (samples, 1).
    optimism: Array

    @classmethod
    def of(
        cls, be: Backend, sample: Sample, u: Array, classes: int, outputs: int, first_rows: Array
    ) -> Self:
        """`u` is the table of the predictors' mid-ranks, and its last `classes` columns hold those.

        A nominal y counts up from 0, and has so many `outputs`. `first_rows` is as for `Folds`.
        """
        xp, folds = be.xp, Folds.of(be, sample, first_rows)
        signal = normal_scores_of(be, sample, sample.y)
        signal = sample.masked(be, signal - sample.mean(be, signal))
        groups = Segments.of_labels(be, sample, first_rows)
        of_groups = be.sum(groups.sums(be, be.take(signal, groups.order)) ** 2)
        design_effect = xp.maximum(of_groups / xp.maximum(be.sum(signal**2), be.eps), 1.0)

        def of_fold(fold: int) -> Arrays:
            training = folds.training(fold, _MOST_ROWS)
            rows = xp.concat([training.rows, folds.held_out(fold)], axis=-1)
            fit, own = _FoldFit(be, training.weights), be.take(signal, rows)[..., None]
            model, points = fit.additive(be.take_rows(u, rows), own, classes, design_effect)
            if outputs:
                labels = be.take(sample.y, rows)[..., None] % outputs
                found = fit.of_classes(points, be.to_real(labels == be.arange(outputs)))
            else:
                found = fit.of_numbers(points, own, model)
            held_out = (each[:, training.rows.shape[-1] :, 0] for each in found)
            return *held_out, fit.mean(found[-1])[..., 0]

        # The folds run side by side only if the budget holds the terms of them all.
        rows, held = u.shape[0] * u.shape[1], u.shape[0] * min(u.shape[1], _MOST_ROWS)
        has_room = 8 * MOST_TERMS * held * FOLDS <= be.settings.memory
        *held_out, own_errors = be.loops.stacked(FOLDS, of_fold, has_room * WORK_OF_A_ROW * rows)
        first, second, errors = map(folds.joined, held_out)
        ratio = xp.mean(own_errors, axis=0) / xp.maximum(sample.mean(be, errors), be.tiny)
        return cls(first, second, 1 - xp.sqrt(xp.minimum(ratio, 1.0)))


class _FoldFit(NamedTuple):
    """The fit for one fold. Each table has first the rows to learn from, which have `weights`."""

    be: Backend
    weights: Array

    def mean(self, table: Array) -> Array:
        total = self.be.numerics.matmul(self.weights[:, None, :], self._seen(table))
        return total / self.be.xp.maximum(self.be.sum(self.weights), 1.0)[..., None]

    def additive(
        self, u: Array, signal: Array, classes: int, design_effect: Array
    ) -> tuple[AdditiveModel, Array]:
        """An additive model; and points that hold each column's ranks, normal scores and curve."""
        be, xp, numbers = self.be, self.be.xp, u.shape[-1] - classes
        signal = self._centred(signal)
        if numbers > MOST_TERMS:
            slopes = xp.abs(self.mean(u[..., :numbers] * signal))
            u = xp.concat([_strongest(be, u, slopes, MOST_TERMS), u[..., numbers:]], axis=-1)
        model = AdditiveModel.of(be, u, classes, self.weights, design_effect)
        curves = self._centred(model.components(self._seen(signal)[..., 0]))
        if u.shape[-1] > _MOST_COLUMNS:
            sizes = self.mean(curves**2)
            u, curves = (_strongest(be, each, sizes, _MOST_COLUMNS) for each in (u, curves))
        curves = curves / (_USUAL_CURVE * xp.sqrt(self.mean(signal**2) + be.eps))
        return model, self._centred(xp.concat([12**0.5 * u, normal_scores(be, u), curves], axis=-1))

    def of_numbers(self, points: Array, signal: Array, model: AdditiveModel) -> Arrays:
        """The two indices of an ordered y, and the squared errors."""
        location = self._predicted(points, signal)
        # With the interactions out of the way, the curves and the effects show more clearly.
        rest = self._seen(self._centred(signal - location))[..., 0]
        location = location + self._centred(self.be.sum(model.components(rest)))
        errors = (signal - location) ** 2
        # The root of an error's size is nearly normal.
        return location, self._predicted(points, errors**0.25, _EFFORT_ON_SPREAD), errors

    def of_classes(self, points: Array, indicators: Array) -> Arrays:
        """The same for a nominal y. A class is the whole part of an index."""
        be, xp, count = self.be, self.be.xp, indicators.shape[-1]
        chances = self._predicted(points, indicators)
        # A fitted chance can be negative, and must still beat that of an output with no rows.
        of_present = xp.where(self.mean(indicators) > 0, chances, -2.0)
        likeliest = xp.argsort(-of_present, axis=-1, stable=True)[..., :2]
        two, classes = xp.take_along_axis(of_present, likeliest, axis=-1), be.to_real(likeliest)
        lead = xp.tanh(two[..., :1] - two[..., 1:])
        both = count * classes[..., :1] + classes[..., 1:]
        return classes[..., :1] + lead, both + lead, be.sum((indicators - chances) ** 2)

    def _predicted(self, points: Array, targets: Array, effort: float = 1.0) -> Array:
        count, mean = self.be.count(self.weights > 0), self.mean(targets)
        return mean + regress(self.be, points, self._seen(targets - mean), count, effort)

    def _centred(self, table: Array) -> Array:
        return table - self.mean(table)

    def _seen(self, table: Array) -> Array:
        return table[:, : self.weights.shape[-1], :]


def _strongest(be: Backend, table: Array, strengths: Array, count: int) -> Array:
    """So many of its columns. The `strengths` are one row."""
    chosen = be.sorting.argsort(-strengths[:, 0, :])[:, :count]
    return be.xp.matrix_transpose(be.take_rows(be.xp.matrix_transpose(table), chosen))
