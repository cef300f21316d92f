"""A path's next model is built where the line through its last two solutions says it will end.

The predictions are linear in w, so they can be extrapolated too, and the loss evaluated there with
no pass over X. Nor does the gradient there need one: its change from the last solution is a vector
of the rows, which the sweeps meet in their residual. What is left to do is a short correction, for
which a stale Hessian is good enough. This is predictor-corrector continuation, with a secant
predictor.

Only the model sees the extrapolated predictions, whose rounding errors would grow along the path.
"""

from typing import NamedTuple

import numpy as np

from spl1._datafits.separable import SeparableDatafit, SeparableState
from spl1._kernels.runtime import routes
from spl1._kernels.runtime.indices import lookup, union
from spl1._problem.glm import GLMPoint
from spl1._problem.problem import KKTCheck
from spl1._problem.smooth import Point
from spl1._runtime.scalars import total
from spl1._runtime.typing import Columns, Vector
from spl1.solvers._base import Run
from spl1.solvers._prox_newton.descent import HeadStart
from spl1.solvers._prox_newton.model import QuadraticModel


class _LastStart(NamedTuple):
    """Where the last alpha began."""

    support: Columns
    values: Vector
    z: Vector


def forecast(
    start: Point, working: KKTCheck, guess: Vector, stride: float, run: Run
) -> QuadraticModel | None:
    """The model at a guess that is `stride` times the last change on, unless that is no better."""
    if not routes.taken("forecast"):
        return None
    assert isinstance(start, GLMPoint)
    datafit, state = start.objective.datafit, start.state
    assert isinstance(datafit, SeparableDatafit)
    assert isinstance(state, SeparableState)
    here = _LastStart(start.support, start.values, state.z)
    earlier = run.workspace.get(_LastStart) or here
    run.workspace.keep(here)
    # The guess is off the line only where a coefficient has stopped at zero or at a bound.
    columns = union(working.columns, earlier.support)
    w = start.coefficients(columns)
    on_line = w + stride * (w - lookup(earlier.support, earlier.values, columns))
    offsets = lookup(working.columns, guess, columns) - on_line
    stopped = np.flatnonzero(offsets)
    change = datafit.matvec(offsets[stopped], columns[stopped])
    change += stride * (state.z - earlier.z)
    there = datafit.evaluate(state, change, 0.0)
    increase = total(there.sums.value - start.value + working.penalty.change(working.w, guess))
    if not increase < 0:
        return None
    design = datafit.stale_design(there, working.columns, run.workspace)
    gradient_change = there.raw_grad - np.asarray(start.dual.vector)
    residual = design.residual_of(gradient_change, (-increase) ** 0.5)
    hessian = design.hessian(working.columns, datafit.self_concordant)
    head_start = HeadStart(-increase, residual)
    return QuadraticModel(working._replace(w=guess), hessian, has_dual=True, head_start=head_start)
