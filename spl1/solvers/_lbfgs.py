"""The limited-memory BFGS model of a Hessian, in compact form (Byrd, Nocedal and Schnabel, 1994).

With the latest steps as the columns of S, and the changes of the gradient as those of Y,

    B = scale * I - W inv(M) W',  W = [scale * S, Y],  M = [[scale * S'S, L], [L', -D]],

where D is the diagonal of S'Y and L is its part below the diagonal. A block of B needs only the
same rows of W.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from spl1._kernels.indices import lookup, union
from spl1._kernels.rows import dot
from spl1._problem.hessians import Hessian
from spl1._problem.problem import Problem
from spl1._problem.smooth import Point
from spl1._threads import serial_blas
from spl1._typing import Columns, Vector

# A pair whose two vectors make a smaller cosine than this shows rounding, not curvature.
LEAST_COSINE = 1e-8


class LimitedMemoryHessian(Hessian):
    """scale * I - factor' middle factor"""

    def __init__(self, scale: float, factor: Vector, middle: Vector) -> None:
        self.scale, self.factor, self.middle, self.size = scale, factor, middle, factor.shape[1]

    def times(self, vector: Vector) -> Vector:
        mix = np.einsum("ij,j->i", self.middle, np.einsum("ij,j->i", self.factor, vector))
        return self.scale * vector - np.einsum("ij,i->j", self.factor, mix)


class _Pair(NamedTuple):
    """A sparse step, and the change of the whole gradient, scaled so that their product is one."""

    columns: Columns
    step: Vector
    response: Vector


class SecantPairs:
    """What the last `memory` steps have shown of the curvature."""

    def __init__(self, problem: Problem, start: Point, memory: int) -> None:
        self.point = start
        self.pairs: deque[_Pair] = deque(maxlen=memory)
        # Until there is a pair: the curvature with which a gradient step would gain about as much
        # as the objective is large.
        scan, objective = problem.scan(start), abs(problem.objective(start))
        slope = scan.penalty.subgradient(scan.w, scan.gradient)
        self.scale = dot(slope, slope) / (objective or 1)

    def advance(self, point: Point) -> None:
        """Learn from the step to this point."""
        old, self.point = self.point, point
        columns = union(old.support, point.support)
        step = point.coefficients(columns) - old.coefficients(columns)
        response = point.gradient() - old.gradient()
        local = response[columns]  # the rest would overstate the curvature of the face
        curvature, squares = dot(step, local), dot(local, local)
        if curvature > LEAST_COSINE * np.sqrt(squares) * np.sqrt(dot(step, step)):
            root = np.sqrt(curvature)
            self.pairs.append(_Pair(columns, step / root, response / root))
            self.scale = squares / curvature
        else:  # flat so far, so try further
            self.scale /= 10

    def hessian(self, columns: Columns) -> LimitedMemoryHessian:
        """The block of B on these columns."""
        if not self.pairs:
            return LimitedMemoryHessian(self.scale, np.empty((0, len(columns))), np.empty((0, 0)))
        seen = columns
        for pair in self.pairs:
            seen = union(seen, pair.columns)
        S = np.array([lookup(pair.columns, pair.step, seen) for pair in self.pairs])
        Y = np.array([pair.response[seen] for pair in self.pairs])
        with serial_blas():
            L = np.tril(S @ Y.T, -1)
            M = np.block([[self.scale * (S @ S.T), L], [L.T, -np.eye(len(L))]])
            middle = np.linalg.pinv(M, hermitian=True)
        factor = np.vstack([self.scale * S, Y]).take(seen.searchsorted(columns), axis=1)
        return LimitedMemoryHessian(self.scale, factor, middle)
