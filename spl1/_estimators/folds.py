"""One fold of a search: a path on the shared X, with weights of zero on the held-out rows."""

import copy
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from spl1._api.continuation import Continuation
from spl1._api.design import Design
from spl1._api.fitting import Controls
from spl1._api.options import ObjectiveOptions
from spl1._datafits.cox import BRESLOW, Cox, CoxRows
from spl1._datafits.survival import Survival
from spl1._datafits.targets import normalised_weights
from spl1._estimators.base import LinearEstimator, Options
from spl1._estimators.data import Data
from spl1._estimators.relaxed import refits
from spl1._estimators.scoring import fold_scorer, scorable_rows, scorer_for
from spl1._families import family_of
from spl1._matrix import MatrixView
from spl1._matrix.kronecker import KroneckerEye
from spl1._results import Path
from spl1._runtime.typing import Columns, Vector
from spl1._validation.arguments import checked_number

MOST_PREDICTIONS = 2**21  # of many targets, held at once
# Up to this many problems of a search keep their rows' state and working columns between stretches.
MOST_OPEN_PROBLEMS = 10


class Fold:
    """It goes down the alphas a stretch at a time.

    Attributes
    ----------
    present : which classes have weight in training, for a classifier of one target.
    gammas : those of the relaxed Lasso, if any.
    scores : for each alpha so far, a list of one score or one for each gamma. A score is NaN if it
        is undefined, or a limit ended the path.
    target_scores : the score at each alpha for each of many targets, under the default scoring.
    sizes : the number of nonzeros, and their L1 norm, at each alpha that was reached.
    stretches : for each call of `advance`, the path of each problem. Unless the fold is to keep
        them all, only the last call's.
    """

    def __init__(
        self,
        model: LinearEstimator,
        data: Data,
        split: Any,
        l1_ratio: float,
        gammas: list[float],
        keeps_paths: bool,
    ) -> None:
        self.training = data.restricted_to(split[0])
        self.present = self.training.present_classes()
        self.held_out = scorable_rows(data, split[1], self.present)
        if not _can_be_fitted(model, self.training):
            self.held_out = self.held_out[:0]
        self.l1_ratio = l1_ratio
        self.gammas = gammas
        self.keeps_paths = keeps_paths
        self.scores: list[list[float]] = []
        self.target_scores: list[Vector] = []
        self.sizes: list[tuple[int, float]] = []
        self.stretches: list[list[Path]] = []
        self.continuations: list[Continuation] = []
        self.seconds = 0.0

    @property
    def ended(self) -> bool:
        return len(self.sizes) < len(self.scores)

    def advance(self, model: LinearEstimator, data: Data, alphas: Vector, folds: int) -> "Fold":
        """Fit and score these further alphas, as one of so many folds.

        The fold is returned, for a worker in a process.
        """
        count = len(self.scores) + len(alphas)
        if len(self.held_out) and not self.ended:
            began = time.perf_counter()
            self.continuations = self.continuations or [
                _continuation(model.solver, **problem) for problem in self._problems(model)
            ]
            controls = self._controls(model)
            paths = []
            for continuation in self.continuations:
                paths.append(continuation.fit(alphas.tolist(), Controls(**controls)))
                if folds * len(self.continuations) > MOST_OPEN_PROBLEMS:
                    continuation.close()
            self.seconds += time.perf_counter() - began
            self.stretches = [*self.stretches, paths] if self.keeps_paths else [paths]
            score = self._scorer(model, data)
            for k in range(min(map(len, paths))):
                if self.gammas:
                    self.scores.append(self._relaxed_scores(model, paths, k, score))
                else:
                    self.scores.append([score(paths, k)])
                rows = [one.coefs.data[slice(*one.coefs.indptr[k : k + 2])] for one in paths]
                self.sizes.append((sum(map(len, rows)), sum(np.abs(row).sum() for row in rows)))
        self.scores += [[np.nan] * max(len(self.gammas), 1)] * (count - len(self.scores))
        return self

    def close(self) -> None:
        """Free what it keeps for further alphas."""
        while self.continuations:
            self.continuations.pop().close()

    def coefficients(self, place: int) -> list[Any] | None:
        """Each problem's sparse coefficients at this alpha, if the fold has kept them."""
        for paths in self.stretches if self.keeps_paths else []:
            if place < (length := min(map(len, paths))):
                return [one._sparse_coef(place) for one in paths]
            place -= length
        return None

    def _problems(self, model: LinearEstimator) -> list[Options]:
        return model._problems(self.training, l1_ratio=self.l1_ratio)

    def _relaxed_scores(
        self, model: Any, paths: list[Path], k: int, score: Callable[[list[Path], int], float]
    ) -> list[float]:
        began = time.perf_counter()
        controls = Controls(**self._controls(model))
        alphas = [gamma * paths[0].alphas[k] for gamma in self.gammas]
        pairs = zip(self._problems(model), paths, strict=True)
        relaxed = [refits(problem, one._sparse_coef(k), alphas, controls) for problem, one in pairs]
        self.seconds += time.perf_counter() - began
        reached = min(map(len, relaxed))
        return [score(relaxed, j) if j < reached else np.nan for j in range(len(alphas))]

    def _controls(self, model: Any) -> Options:
        # Folds only rank the alphas, and a gap is about the square root of the error that it
        # bounds. On the default grid each fit also starts close to its solution.
        controls = model._options(Controls)
        tol = checked_number("tol", controls["tol"])
        factor = 1000 if model.alphas is None and model.min_ratio is None else 100
        limit = controls["max_time"]
        if self.seconds and limit is not None:
            limit = max(limit - self.seconds, 0)
        return controls | {"tol": max(tol, factor * min(tol, 1e-4)), "max_time": limit}

    def _scorer(self, model: Any, data: Data) -> Callable[[list[Path], int], float]:
        if model.scoring is None and data.survival:
            return self._partial_likelihood(
                data, data.survival, BRESLOW if model.loss == "cox" else model.loss
            )
        if model.scoring is None:
            held = data.vectors(self.held_out)
            score = self._score_targets if data.many_targets else self._score_outputs
            return lambda paths, k: score(model, held, paths, k)
        score_model = fold_scorer(scorer_for(model.scoring, model.loss), data.rows(self.held_out))
        model = copy.copy(model)
        vars(model).pop("feature_names_in_", None)  # the rows are no longer a data frame
        offset = None if data.offset is None else data.offset[self.held_out]

        def score_copy(paths: list[Path], k: int) -> float:
            model._adopt([one[k] for one in paths], data.classes, self.present)
            return score_model(_with_offset(model, offset, len(self.held_out)))

        return score_copy

    def _partial_likelihood(
        self, data: Data, survival: Survival, loss: Cox
    ) -> Callable[[list[Path], int], float]:
        """What the held-out rows add to the training rows' log partial likelihood, per weight.

        Their own risk sets may be too small to say anything (Verweij and van Houwelingen, 1993).
        The likelihoods are taken relative to the saturated models', which is free of the weights'
        scale.
        """
        training = np.asarray(self.training.weights)
        held = np.asarray(data.restricted_to(self.held_out).weights)
        both, alone = (
            CoxRows(survival, weights, None, loss) for weights in (training + held, training)
        )
        odds = training.sum() / held.sum()
        every_row = np.arange(len(held))

        def score(paths: list[Path], k: int) -> float:
            ((_, (z,)),) = _predictions(data.design, paths[0], k, every_row)
            z += 0 if data.offset is None else data.offset.ravel()
            whole, part = (rows.likelihood(z)[1] - rows.least for rows in (both, alone))
            return float(odds * part - (1 + odds) * whole)

        return score

    def _score_outputs(self, model: Any, held: Data, paths: list[Path], k: int) -> float:
        """Minus the mean held-out loss of one target."""
        blocks = [z for one in paths for _, z in _predictions(held.design, one, k, self.held_out)]
        z = model._all_outputs(np.concatenate(blocks).T, held.offset, self.present)
        return -float(np.average(model._losses(held.y, z), weights=held.weights))

    def _score_targets(self, model: Any, held: Data, paths: list[Path], k: int) -> float:
        """The mean of that over many targets."""
        loss = family_of(model.loss).of_each_target()
        weights = normalised_weights(held.weights, len(self.held_out))
        scores = []
        for targets, z in _predictions(held.design, paths[0], k, self.held_out):
            y = held.targets(targets)
            y = np.ascontiguousarray(2 * y - 1 if loss.binary else y, float)
            z += held.offsets(targets)
            scores.append(-loss._evaluate(y, weights, z)[2].value)
        self.target_scores.append(np.concatenate(scores))
        return float(self.target_scores[-1].mean())


def _can_be_fitted(model: Any, training: Data) -> bool:
    """Whether some row has weight, and an event or a positive count if the loss needs one."""
    informative = np.asarray(training.sample_weight) > 0
    if survival := training.survival:
        informative &= survival.events
    elif not training.many_targets and model.fit_intercept and family_of(model.loss).positive_only:
        informative &= training.y != 0
    return bool(informative.any())


def _continuation(solver: Any, X: Any, y: Any, **options: Any) -> Continuation:
    return Continuation(X, y, None, solver, ObjectiveOptions(**options))


def _predictions(
    design: Design, models: Path, k: int, rows: Columns
) -> Iterator[tuple[slice, Vector]]:
    """Xw + b of one model on these rows, in tables of shape (some outputs, rows).

    It reads only the columns that the model uses, where the held-out rows would have to be copied.
    """
    coef = models._sparse_coef(k)
    intercepts = np.atleast_1d(models.intercepts[k])
    step = max(1, MOST_PREDICTIONS // (design.shape[0] if design.local else len(rows)))
    for first in range(0, len(intercepts), step):
        outputs = slice(first, first + step)
        block = coef[outputs].tocoo()
        own = block.col if design.used is None else design.used.searchsorted(block.col)
        columns = block.row.astype(np.int64) * design.matrix.shape[1] + own
        if design.local:
            stacked = KroneckerEye(MatrixView(design.matrix), block.shape[0])
            z = stacked.matvec(block.data, columns).take(rows, axis=1)
        else:
            z = design.matrix.predictions(block.data, columns, block.shape[0], rows)
        yield outputs, z + intercepts[outputs, None]


def _with_offset(model: LinearEstimator, offset: Vector | None, rows: int) -> LinearEstimator:
    """A copy of the model that adds this offset, since scorers have no way to pass one."""
    if offset is None:
        return model
    linear = model._linear
    model = copy.copy(model)

    def with_own_offset(X: Any, given: Any) -> Vector:
        return linear(X, offset if given is None and X.shape[0] == rows else given)

    model.__dict__["_linear"] = with_own_offset
    return model
