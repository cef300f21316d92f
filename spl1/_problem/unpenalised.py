"""What the duality gap needs where some columns have no penalty.

The dual point must be orthogonal to those columns. A Newton step on them makes it so, up to the
rounding error of the gradient. What is left, g, adds g'(w - w*) to the gap, for the optimum w*.
That is bounded through H, their block of the Hessian. It is negligible unless columns, or their
differences, are so small beside their means that the gradient drowns.
"""

import numpy as np

from spl1._datafits.hessians import DEPENDENT, GLMHessian
from spl1._datafits.multinomial import SoftmaxSums
from spl1._hessians.workspace import Workspace
from spl1._kernels.runtime.indices import places, union
from spl1._penalties.base import Penalty
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._problem.newton_step import newton_direction
from spl1._problem.smooth import LossDual, Point
from spl1._runtime.threads import serial_blas
from spl1._runtime.typing import EPSILON, NO_VALUES, Columns, Vector

ROUNDINGS = 64  # a gradient within this many times its rounding error counts as zero
MOST_REFINEMENTS = 12
# Among dependent columns, Newton's step would magnify the gradient's rounding error, and the next
# gradient's would grow with it. So the first steps have a ridge as large as H's own error.
FIRST_RIDGE = 1e-7
REFINEMENTS_WITH_RIDGE = 4
# H is inverted on this many columns at most: those whose gradient is least certain. For the rest
# its diagonal serves.
LARGEST_BLOCK = 1000
# Eigenvalues of the scaled H below this are spoilt by float32, and are measured again in float64.
WEAK = 1e-4
STALE_RATIO = 4  # H is factorised again once its diagonal has changed by this factor
# Up to this share of the loss, g'H^-1 g is ordinary rounding, and is worth no pass over X.
NEGLIGIBLE = 1e-26


class UnpenalisedBlock:
    """The unpenalised columns, with what lasts from one certificate to the next."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self._workspace = Workspace()
        self._curvatures: Vector | None = None  # where the basis was made
        self._places = columns[:0]
        self._basis = NO_VALUES

    def project_dual_point(self, penalty: Penalty, point: Point, dual: LossDual) -> LossDual:
        """The dual point that a Newton step on these columns would leave.

        A column that is pressed against a bound needs no correction, and gets none unless the step
        turns its gradient around. If refinement fails, the remaining gradient forces the dual
        point's scale to zero, which gives a poor but true bound.
        """
        columns = self.columns
        penalty = penalty.on(columns)
        w = point.coefficients(columns)
        # The certificate computes these gradients again, with other roundings, so leave it room.
        noise = ROUNDINGS / 2 * dual.gradient_roundoff(columns)
        projected = dual
        step = np.zeros(len(columns))
        free = columns[:0]
        for refinement in range(MOST_REFINEMENTS):
            gradient = projected.gradient(columns)
            violated = np.abs(penalty.subgradient(w, gradient)) > noise
            if not violated.any():
                break
            needed = union(free, union(penalty.face(w).free, np.flatnonzero(violated)))
            if len(needed) > len(free):
                free = needed
                hessian = point.fast_hessian(columns[free], self._workspace)
                if hessian.products_to_densify() < 200:
                    hessian = hessian.dense()
                whole_space = SeparablePenalty(0.0).face(np.zeros(len(free)))
            ridge = FIRST_RIDGE if refinement < REFINEMENTS_WITH_RIDGE else 0.0
            damping = 0.0 if hessian.diagonal is None else ridge * hessian.diagonal
            # Among dependent columns, cancelling one's rounding error would only pass it to
            # another, whose own may be far smaller.
            target = np.where(np.abs(gradient) > noise, gradient, 0)[free]
            # A column that separates its rows may have so little curvature that the step overflows.
            with np.errstate(over="ignore", invalid="ignore"):
                step[free] += newton_direction(
                    whole_space, hessian, target, damping, tolerance=1e-5, max_steps=1000
                )
            if not np.isfinite(step).all():
                break
            projected = dual.after(columns, step)
        return projected

    def widened_gap(self, point: Point, gap: float, gradient: Vector, roundoff: Vector) -> float:
        """The gap with an allowance for g'(w - w*), where g is `gradient` give or take `roundoff`.

        For an error e, the predictions lie within sqrt(2 e) of the optimal ones in the norm of H.
        These columns may also take over from penalised ones, by the step H^-1 g, for a gain t. So
        e <= gap + sqrt(2 e g'H^-1 g) + t, which is a quadratic inequality in sqrt(e).
        """
        hessian = _exact_hessian(point, self.columns)
        diagonal = hessian.diagonal
        # An operator has no diagonal to watch, so the intercepts' curvatures stand in for it.
        curvatures = np.atleast_1d(hessian.state.sums.curvature) if diagonal is None else diagonal
        if self._is_stale(curvatures):
            self._curvatures = curvatures
            self._factorise(point, hessian, roundoff)
        basis = self._basis
        inside = self._places
        # Errors of rounding have random signs, so `roundoff`, their sum, is seldom approached.
        error = roundoff / 4
        with np.errstate(all="ignore"):  # where the loss is flat, H^-1 overflows
            inverse = np.zeros(len(error))  # of the diagonal, on the columns that the basis lacks
            if diagonal is not None:
                np.divide(1, diagonal, inverse, where=diagonal > 0)
                inverse[inside] = 0
                # `roundoff` gives every row the largest residual. By Cauchy-Schwarz, a column that
                # separates its rows, and so has next to no curvature, has far less.
                sizes = np.sqrt((diagonal + hessian.centring) * point.value)
                error = np.minimum(error, ROUNDINGS * EPSILON * sizes)
            worst = gradient + np.copysign(error, gradient)
            step = inverse * worst
            with serial_blas():
                slopes = gradient[inside] @ basis
                slopes += np.copysign(error[inside] @ np.abs(basis), slopes)
                hidden = STALE_RATIO * float(slopes @ slopes + step @ worst)
                step[inside] = basis @ slopes
            if hidden > NEGLIGIBLE * point.value:
                gap += STALE_RATIO * self._taken_over(point, step)
            return float((np.sqrt(hidden / 2) + np.sqrt(hidden / 2 + gap)) ** 2)

    def _taken_over(self, point: Point, step: Vector) -> float:
        """The sum of |w| times the change in its gradient, over the penalised coefficients."""
        columns = union(point.support, self.columns)
        own = places(columns, self.columns)
        spread = np.zeros(len(columns))
        spread[own] = step
        changes = point.hessian(columns).matvec(spread)
        return float(np.delete(np.abs(point.coefficients(columns) * changes), own).sum())

    def _is_stale(self, new: Vector) -> bool:
        old = self._curvatures
        return old is None or bool(((new > STALE_RATIO * old) | (old > STALE_RATIO * new)).any())

    def _factorise(self, point: Point, hessian: GLMHessian, roundoff: Vector) -> None:
        self._places = np.arange(len(self.columns))
        if isinstance(hessian.state.sums, SoftmaxSums):
            # Only differences between the classes matter. Holding one still makes H regular.
            held = hessian.state.sums.curvature.argmax()
            self._places = np.flatnonzero(self.columns // hessian.datafit.shape[1] != held)
        if (diagonal := hessian.diagonal) is not None:
            risks = (roundoff / np.sqrt(np.where(diagonal > 0, diagonal, np.inf)))[self._places]
            self._places = np.sort(self._places[risks.argsort()[-LARGEST_BLOCK:]])
        columns = self.columns[self._places]
        rough = point.fast_hessian(columns, self._workspace).dense().matrix
        with serial_blas():
            self._basis = _conjugate_basis(rough, _exact_hessian(point, columns))


def _exact_hessian(point: Point, columns: Columns) -> GLMHessian:
    hessian = point.hessian(columns)
    assert isinstance(hessian, GLMHessian)
    return hessian


def _conjugate_basis(rough: Vector, exact: GLMHessian) -> Vector:
    """V with V'HV = I, whose columns span all the directions in which H is not flat.

    So g'H^-1 g = |V'g|^2. `rough` is H written out, to about float32 accuracy.
    """
    diagonal = rough.diagonal()
    sizes = np.sqrt(np.abs(diagonal) + exact.centring)
    varies = diagonal > 0
    spreads = np.sqrt(diagonal[varies])
    eigenvalues, vectors = np.linalg.eigh(
        rough[np.ix_(varies, varies)] / spreads / spreads[:, None]
    )
    directions = np.zeros((len(rough), len(spreads)))
    directions[varies] = vectors / spreads[:, None]
    # Products with X lose as many digits as the columns' means exceed their spreads by.
    lost = EPSILON * (sizes[varies] / spreads).max(initial=1)
    strong = eigenvalues > max(WEAK, 100 * lost)
    basis = directions[:, strong] / np.sqrt(eigenvalues[strong])
    for direction in directions[:, ~strong].T[::-1]:
        curvature = np.inf
        for _ in range(MOST_REFINEMENTS):  # Gram-Schmidt in the inner product of H
            previous = curvature
            curvature = exact.curvature_along(direction)
            resolution = float(EPSILON * np.abs(direction) @ sizes) ** 2
            if curvature <= resolution or curvature > previous / 2:
                break
            direction = direction - basis @ (exact.matvec(direction) @ basis)
        # Where the means have taken most of the digits, dependence cannot be told from a signal.
        if curvature > DEPENDENT**2 * resolution or resolution > 1e-12:
            basis = np.c_[basis, direction / np.sqrt(max(curvature, resolution))]
    return basis
