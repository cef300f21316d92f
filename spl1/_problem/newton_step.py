"""The Newton step on a face of the penalty, where the whole objective is smooth."""

from collections.abc import Callable

import numpy as np

from spl1._hessians.base import DenseHessian, Hessian
from spl1._hessians.linalg import conjugate_gradients, solve_dense
from spl1._kernels.runtime.arrays import dot
from spl1._penalties.base import Face, Penalty
from spl1._runtime.scalars import total
from spl1._runtime.typing import Vector

# A solve may end once leaving the face takes back this share of what its step gains.
MOST_FORFEITED = 0.5


def newton_direction(
    face: Face,
    hessian: Hessian,
    gradient: Vector,
    damping: Vector | float = 0.0,
    tolerance: float = 0.1,
    max_steps: int = 100,
    interrupted: Callable[[], bool] = bool,
    penalty: Penalty | None = None,
) -> Vector:
    """The Newton step along the face, given the smooth part's gradient and Hessian.

    `damping` is added to the diagonal, column by column. A dense Hessian is factorised. Any
    other goes to conjugate gradients, until the residual has shrunk by `tolerance`. Given the
    `penalty`, they also end where that has parted from its smooth form on the face: on a singular
    face there may be no minimum to find.
    """
    target = -(face.reduce(gradient) + face.slope)
    extra = face.reduce_diagonal(np.broadcast_to(damping, len(face.w)))
    if isinstance(hessian, DenseHessian):
        matrix = face.reduce(face.reduce(hessian.matrix).T)
        face.add_curvature(matrix)
        matrix.flat[:: face.size + 1] += extra
        return face.expand(solve_dense(matrix, target))

    def matvec(vector: Vector) -> Vector:
        smooth = face.reduce(hessian.matvec(face.expand(vector)))
        return smooth + face.curvature_matvec(vector) + extra * vector

    diagonal = hessian.diagonal
    metric = np.ones(face.size)
    if diagonal is not None:
        diagonal = face.reduce_diagonal(diagonal) + face.curvature + extra
        np.divide(1, diagonal, metric, where=diagonal > 0)
    enough = tolerance**2 * dot(target, metric * target)

    def left_face(step: Vector, residual: Vector) -> bool:
        if penalty is None:
            return False
        true = total(penalty.change(face.w, face.w + face.expand(step)))
        smooth = dot(step, face.slope + face.curvature_matvec(step) / 2)
        return true - smooth > MOST_FORFEITED * dot(step, residual + target) / 2

    def finished(step: Vector, residual: Vector) -> bool:
        solved = dot(residual, metric * residual) <= enough
        return interrupted() or solved or left_face(step, residual)

    return face.expand(conjugate_gradients(matvec, target, diagonal, finished, max_steps)[0])
