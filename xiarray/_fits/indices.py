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
# In the fit without curves, rows lie so many times further apart in squared distance.
_DETAIL = 4.0
# The spread matters less to the loss than the location does, and shows less detail.
_EFFORT_ON_SPREAD = 0.4
# A row takes about as long here as so many elements of a plain operation.
WORK_OF_A_ROW = 100


class Indices(NamedTuple):
    """Two functions of the predictors, as (samples, n)."""

    first: Array  # Where y lies; or its likeliest class, and by how much.
    second: Array  # How far it spreads; or its two likeliest classes.
    # The part of the fit's loss that it does not have on its own rows, as (samples, 1).
    optimism: Array

    @classmethod
    def of(
        cls, be: Backend, sample: Sample, u: Array, classes: Array, outputs: int, first_rows: Array
    ) -> Self:
        """`u` is the table of the predictors' mid-ranks, and `classes` flags its columns of those.

        A nominal y counts up from 0, and has so many `outputs`. `first_rows` is as for `Folds`.
        """
        xp, folds = be.xp, Folds.of(be, sample, first_rows)
        signal, design_effect = _signal(be, sample, first_rows)
        targets = signal
        if outputs:
            targets = be.to_real(sample.y[..., None] % outputs == be.arange(outputs))

        def of_fold(fold: int) -> Arrays:
            training = folds.training(fold, _MOST_ROWS)
            rows = xp.concat([training.rows, folds.held_out(fold)], axis=-1)
            fit = _FoldFit(be, training.weights)
            own_u, own_signal, own = (be.take_rows(each, rows) for each in (u, signal, targets))
            model, points, curves = fit.additive(own_u, own_signal, classes, design_effect)
            # The curves make an additive relation smooth. In a rough interaction they only mislead.
            smooth = fit.predicted(xp.concat([points, curves], axis=-1), own)
            rough = fit.predicted(points, own, _DETAIL)
            spread = own_signal * 0
            if not outputs:
                smooth = smooth + fit.of_rest(model, own - smooth)
                # The root of an error's size is nearly normal.
                sizes = xp.sqrt(xp.abs(own - (smooth + rough) / 2))
                spread = fit.predicted(points, sizes, effort=_EFFORT_ON_SPREAD)
            held_out = (each[:, training.rows.shape[-1] :, :] for each in (smooth, rough, spread))
            return *held_out, fit.mean(_error_products(be, own, smooth, rough))

        # The folds run side by side only if the budget holds the terms of them all.
        rows, held = u.shape[0] * u.shape[1], u.shape[0] * min(u.shape[1], _MOST_ROWS)
        has_room = 8 * MOST_TERMS * held * FOLDS <= be.settings.memory
        *held_out, seen = be.loops.stacked(FOLDS, of_fold, has_room * WORK_OF_A_ROW * rows)
        smooth, rough, spread = map(folds.joined, held_out)

        products = xp.unstack(_error_products(be, targets, smooth, rough), axis=-1)
        unseen = tuple(sample.mean(be, each) for each in products)
        share = be.clip(unseen[1] / xp.maximum(unseen[2], be.tiny), 0.0, 1.0)
        blend = smooth + share[..., None] * (rough - smooth)
        on_own_rows = _error_of_blend(xp.unstack(xp.mean(seen, axis=0), axis=-1), share)
        ratio = be.clip(on_own_rows / xp.maximum(_error_of_blend(unseen, share), be.tiny), 0.0, 1.0)
        if outputs:
            first, second = _by_likeliest(be, sample, blend, targets)
            return cls(first, second, 1 - ratio)
        # The loss of an ordered y follows the size of the errors, and not their square.
        return cls(blend[..., 0], spread[..., 0], 1 - xp.sqrt(ratio))


def _signal(be: Backend, sample: Sample, first_rows: Array) -> Arrays:
    """The normal scores of y as a table; and how many rows tell as much as an independent one."""
    scores = normal_scores_of(be, sample, sample.y)
    scores = sample.masked(be, scores - sample.mean(be, scores))
    groups = Segments.of_labels(be, sample, first_rows)
    of_groups = be.sum(groups.sums(be, be.take(scores, groups.order)) ** 2)
    return scores[..., None], be.xp.maximum(of_groups / (be.sum(scores**2) + be.eps), 1.0)


def _error_products(be: Backend, targets: Array, first: Array, second: Array) -> Array:
    """Three columns, from which the squared error of any blend of two fits follows."""
    error, step = targets - first, second - first
    return be.xp.stack([be.dot(error, error), be.dot(error, step), be.dot(step, step)], axis=-1)


def _error_of_blend(products: Arrays, share: Array) -> Array:
    """From the means of the `_error_products`, and the `share` of the second fit."""
    return products[0] - 2 * share * products[1] + share**2 * products[2]


def _by_likeliest(be: Backend, sample: Sample, chances: Array, indicators: Array) -> Arrays:
    """The two indices of a nominal y. Their whole parts name the classes."""
    xp, count = be.xp, indicators.shape[-1]
    sizes = be.sum(sample.masked(be, xp.moveaxis(indicators, -1, 0)))
    # A fitted chance can be negative, and must still beat that of an output with no rows.
    chances = xp.where(xp.moveaxis(sizes, 0, -1) > 0, chances, -2.0)
    likeliest = xp.argsort(-chances, axis=-1, stable=True)[..., :2]
    two, classes = xp.take_along_axis(chances, likeliest, axis=-1), be.to_real(likeliest)
    lead = xp.tanh(two[..., 0] - two[..., 1])
    return classes[..., 0] + lead, count * classes[..., 0] + classes[..., 1] + lead


class _FoldFit(NamedTuple):
    """The fit for one fold. Each table has first the rows to learn from, which have `weights`."""

    be: Backend
    weights: Array

    def mean(self, table: Array) -> Array:
        total = self.be.numerics.matmul(self.weights[:, None, :], self._seen(table))
        return total / self.be.xp.maximum(self.be.sum(self.weights), 1.0)[..., None]

    def additive(
        self, u: Array, signal: Array, classes: Array, design_effect: Array
    ) -> tuple[AdditiveModel, Array, Array]:
        """An additive model; points that hold each column's ranks and normal scores; its curves."""
        be, xp, signal = self.be, self.be.xp, self._centred(signal)
        if u.shape[-1] > MOST_TERMS:
            flags = classes[:, None, :]
            slopes = xp.where(flags, xp.inf, xp.abs(self.mean(u * signal)))
            u, flags = (_strongest(be, each, slopes, MOST_TERMS) for each in (u, flags))
            classes = flags[:, 0, :]
        model = AdditiveModel.of(be, u, classes, self.weights, design_effect)
        curves = self._centred(model.components(self._seen(signal)[..., 0]))
        if u.shape[-1] > _MOST_COLUMNS:
            sizes = self.mean(curves**2)
            u, curves = (_strongest(be, each, sizes, _MOST_COLUMNS) for each in (u, curves))
        curves = curves / (_USUAL_CURVE * xp.sqrt(self.mean(signal**2) + be.eps))
        return model, self._centred(xp.concat([12**0.5 * u, normal_scores(be, u)], axis=-1)), curves

    def of_rest(self, model: AdditiveModel, rest: Array) -> Array:
        """With the interactions out of the way, the curves and the effects show more clearly."""
        components = model.components(self._seen(self._centred(rest))[..., 0])
        return self._centred(self.be.sum(components))

    def predicted(
        self, points: Array, targets: Array, detail: float = 1.0, effort: float = 1.0
    ) -> Array:
        count, mean = self.be.count(self.weights > 0), self.mean(targets)
        return mean + regress(self.be, points, self._seen(targets - mean), count, detail, effort)

    def _centred(self, table: Array) -> Array:
        return table - self.mean(table)

    def _seen(self, table: Array) -> Array:
        return table[:, : self.weights.shape[-1], :]


def _strongest(be: Backend, table: Array, strengths: Array, count: int) -> Array:
    """So many of its columns. The `strengths` are one row."""
    chosen = be.sorting.argsort(-strengths[:, 0, :])[:, :count]
    return be.xp.matrix_transpose(be.take_rows(be.xp.matrix_transpose(table), chosen))
