"""The limited-memory BFGS model of a Hessian, in compact form (Byrd, Nocedal and Schnabel, 1994).

Let the columns of S be the latest steps and those of Y the changes of the gradient, each pair
scaled so that s'y = 1, and let L be the part of S'Y below the diagonal. Then

    B = scale * I + Y Y' - V inv(T) V',  where V = scale * S + Y L' and T = scale * S'S + L L'.

A block of B needs only the same rows of Y and V.
"""

from collections import deque
from functools import reduce
from typing import NamedTuple

import numpy as np

from spl1._hessians.base import Hessian
from spl1._kernels.runtime.arrays import dot
from spl1._kernels.runtime.indices import lookup, union
from spl1._problem.problem import Problem
from spl1._problem.smooth import Point
from spl1._runtime.threads import serial_blas
from spl1._runtime.typing import NO_VALUES, Columns, Vector

# A pair whose two vectors make a smaller cosine than this shows rounding, not curvature.
LEAST_COSINE = 1e-8
# This share of T's diagonal is added to it, which keeps T and B positive definite under rounding.
RIDGE = 1e-11


class LimitedMemoryHessian(Hessian):
    """scale * I + factor' diag(signs) factor"""

    def __init__(self, scale: float, factor: Vector, signs: Vector) -> None:
        self.scale = scale
        self.factor = factor
        self.signs = signs
        self.size = factor.shape[1]

    def matvec(self, vector: Vector) -> Vector:
        mix = self.signs * np.einsum("ij,j->i", self.factor, vector)  # not through a threaded BLAS
        return self.scale * vector + np.einsum("ij,i->j", self.factor, mix)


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
        kkt = problem.kkt_check(start)
        objective = abs(problem.objective(start))
        slope = kkt.penalty.subgradient(kkt.w, kkt.gradient)
        self.scale = dot(slope, slope) / (objective or 1)

    def advance(self, point: Point) -> None:
        """Learn from the step to this point."""
        old = self.point
        self.point = point
        columns = union(old.support, point.support)
        step = point.coefficients(columns) - old.coefficients(columns)
        response = point.gradient() - old.gradient()
        local = response[columns]  # the rest would overstate the curvature of the face
        curvature = dot(step, local)
        squares = dot(local, local)
        if curvature > LEAST_COSINE * np.sqrt(squares) * np.sqrt(dot(step, step)):
            root = np.sqrt(curvature)
            self.pairs.append(_Pair(columns, step / root, response / root))
            self.scale = squares / curvature
        else:  # flat so far: forget, and try further
            self.pairs.clear()
            self.scale /= 10

    def hessian(self, columns: Columns) -> LimitedMemoryHessian:
        """The block of B on these columns."""
        if not self.pairs:
            return LimitedMemoryHessian(self.scale, np.empty((0, len(columns))), NO_VALUES)
        seen = reduce(union, (pair.columns for pair in self.pairs), columns)
        steps = np.array([lookup(pair.columns, pair.step, seen) for pair in self.pairs])  # S'
        responses = np.array([pair.response[seen] for pair in self.pairs])  # Y'
        with serial_blas():
            lower = np.tril(steps @ responses.T, -1)
            middle = self.scale * (steps @ steps.T) + lower @ lower.T
            middle[np.diag_indices_from(middle)] *= 1 + RIDGE
            places = seen.searchsorted(columns)
            added = responses[:, places]
            removed = self.scale * steps[:, places] + lower @ added
            removed = np.linalg.solve(np.linalg.cholesky(middle), removed)
        signs = np.repeat([1.0, -1.0], len(self.pairs))
        return LimitedMemoryHessian(self.scale, np.vstack([added, removed]), signs)
