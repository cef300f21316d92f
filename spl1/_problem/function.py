"""The smooth part as a caller's own function, known by its value, gradient and Hessian products."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spl1._hessians.base import Hessian
from spl1._hessians.workspace import Workspace
from spl1._kernels.runtime.arrays import dot
from spl1._kernels.runtime.indices import overwrite
from spl1._penalties.base import Penalty
from spl1._problem.smooth import SMALL_CHANGE, Dual, Point, SmoothObjective
from spl1._runtime.typing import NO_COLUMNS, NO_VALUES, Columns, PerOutput, Vector
from spl1._validation.arguments import as_floats

# The share of its size by which a value may be wrong, if it was computed in float32.
COARSEST_ROUNDING = 1e-5
# Points and gradients beyond this count as outside the domain, so that their squares stay finite.
LARGEST = 1e100
# A Newton model's step is held to about this multiple of the size of x.
LONGEST_STEP = 10


@dataclass(frozen=True, kw_only=True)
class Callables:
    """The caller's functions, behind flat vectors that they can neither change nor keep.

    `minimize` documents them.
    """

    fun: Callable[..., Any]
    jac: Any
    partial_jac: Any
    hessp: Any
    hess_diagonal: Any
    args: tuple[Any, ...]
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise ValueError(f"fun must be callable, not {self.fun!r}")
        if not callable(self.jac) and self.jac is not True:
            raise ValueError(
                f"jac must be callable, or True if fun returns the gradient too, not {self.jac!r}"
            )
        for name in ("partial_jac", "hessp", "hess_diagonal"):
            if (given := getattr(self, name)) is not None and not callable(given):
                raise ValueError(f"{name} must be callable or None, not {given!r}")
        if self.partial_jac is not None and self.jac is True:
            raise ValueError("partial_jac saves nothing with jac=True: give jac as a function")

    def evaluate(self, x: Vector) -> tuple[float, Vector | None]:
        """The value, and the gradient unless it can be had in parts.

        Outside the function's domain they are inf and None.
        """
        if not _moderate(x):
            return math.inf, None
        value = self._call(self.fun, x)
        if self.jac is True:
            if isinstance(value, tuple | list) and len(value) == 2:
                value, gradient = value
            elif not isinstance(value, float) or math.isfinite(value):
                raise ValueError("with jac=True, fun must return a pair: (value, gradient)")
        value = _number(value)
        if not math.isfinite(value):
            return math.inf, None
        if self.partial_jac is not None:
            return value, None
        gradient = self._flat("jac", gradient) if self.jac is True else self.gradient(x)
        return (value, gradient) if _moderate(gradient) else (math.inf, None)

    def gradient(self, x: Vector) -> Vector:
        return self._flat("jac", self._call(self.jac, x))

    def partial_gradient(self, x: Vector, columns: Columns) -> Vector:
        result = self._call(lambda x, *args: self.partial_jac(x, columns.copy(), *args), x)
        array = as_floats("the result of partial_jac", result)
        if result is None or array.size != len(columns):
            found = "None" if result is None else f"shape {array.shape}"
            raise ValueError(
                f"partial_jac must return one number for each index, {len(columns)}, not {found}"
            )
        return array.flatten()

    def product(self, x: Vector, vector: Vector) -> Vector:
        if self.hessp is None:
            raise ValueError(
                "this solver needs hessp: give it, or use 'oba', 'abcr' or 'active_bcdm' by name"
            )
        product = self._flat("hessp", self._call(self.hessp, x, vector))
        if np.isfinite(vector).all() and not np.isfinite(product).all():
            raise ValueError("hessp returned NaN or inf at a point where fun is finite")
        return product

    def diagonal(self, x: Vector) -> Vector | None:
        if self.hess_diagonal is None:
            return None
        diagonal = self._flat("hess_diagonal", self._call(self.hess_diagonal, x))
        if not 0 <= diagonal.min() <= diagonal.max() < math.inf:
            raise ValueError("hess_diagonal returned NaN, inf or a negative number")
        if not diagonal.any():
            return None
        # A variable without curvature may still have a slope, and needs a scale to step by.
        return np.maximum(diagonal, diagonal[diagonal > 0].min())

    def _call(self, function: Callable[..., Any], *vectors: Vector) -> Any:
        with np.errstate(all="ignore"):  # trial points may well overflow, or leave the domain
            return function(*(v.reshape(self.shape).copy() for v in vectors), *self.args)

    def _flat(self, name: str, result: Any) -> Vector:
        array = as_floats(f"the result of {name}", result)
        if result is None or (
            array.squeeze().shape != tuple(length for length in self.shape if length != 1)
            and array.shape != (math.prod(self.shape),)
        ):
            found = "None" if result is None else f"shape {array.shape}"
            raise ValueError(f"{name} must return the shape of x0, {self.shape}, not {found}")
        return array.flatten()


def _moderate(vector: Vector) -> bool:
    return bool(np.abs(vector).max(initial=0) < LARGEST)


def _number(result: Any) -> float:
    if result is None or isinstance(result, tuple):
        found = "None" if result is None else "a tuple: pass jac=True if it holds the gradient"
        raise ValueError(f"fun must return one number, not {found}")
    array = as_floats("the result of fun", result)
    if array.size != 1:
        raise ValueError(f"fun must return one number, not an array of shape {array.shape}")
    if array.item() == -math.inf:
        raise ValueError("fun returned -inf, so it has no minimum")
    return array.item()


class Function(SmoothObjective):
    """`null` is zero, or the point within the bounds that is nearest to it.

    If that is outside the function's domain, the starting point stands in.
    """

    null: "FunctionPoint"

    def __init__(self, callables: Callables, x0: Vector, penalty: Penalty) -> None:
        self.callables = callables
        self.penalty = penalty
        self.size = len(x0)
        self.null = self.start = self.at(*penalty.nearest_feasible(NO_COLUMNS, NO_VALUES))
        inside = self.null.is_inside()
        if x0.any() and (not inside or self.null.gradient().any()):  # else null is the minimiser
            self.start = self.at(*penalty.nearest_feasible(np.flatnonzero(x0), x0[x0 != 0]))
        if not self.start.is_inside():
            raise ValueError("fun or its gradient is NaN, inf or beyond 1e100 at x0")
        if not inside:
            self.null = self.start

    def close(self) -> None:
        del self.null, self.start

    def at(self, support: Columns, values: Vector) -> "FunctionPoint":
        return FunctionPoint(self, support, values)


class KnownGradient(Dual):
    def __init__(self, whole: Vector) -> None:
        self.whole = whole

    def gradient(self, columns: Columns | None = None) -> Vector:
        return self.whole if columns is None else self.whole[columns]


class PartialGradient(Dual):
    """Entries are computed when they are first asked for. Until then they are NaN."""

    def __init__(self, callables: Callables, x: Vector) -> None:
        self.callables = callables
        self.x = x
        self.whole = np.full(len(x), np.nan)

    def computed(self, columns: Columns | None) -> Vector:
        """The gradient on these columns, finite or not."""
        unknown = np.isnan(self.whole if columns is None else self.whole[columns])
        if columns is None or len(columns) == len(self.x):
            if unknown.any():
                self.whole = self.callables.gradient(self.x)
        elif len(missing := columns[unknown]):
            self.whole[missing] = self.callables.partial_gradient(self.x, missing)
        return self.whole if columns is None else self.whole[columns]

    def gradient(self, columns: Columns | None = None) -> Vector:
        if not _moderate(gradient := self.computed(columns)):
            raise ValueError(
                "jac or partial_jac returned NaN or inf at a point where fun is finite"
            )
        return gradient


class FunctionPoint(Point):
    value: float
    change: float

    def __init__(self, function: Function, support: Columns, values: Vector) -> None:
        self.function = function
        self.support = support
        self.values = values
        self.x = np.zeros(function.size)
        self.x[support] = values
        self.value, gradient = function.callables.evaluate(self.x)
        self.change = 0.0
        if gradient is not None:
            self.dual = KnownGradient(gradient)
        elif math.isfinite(self.value):
            self.dual = PartialGradient(function.callables, self.x)
        else:
            self.dual = KnownGradient(np.full(function.size, np.nan))

    def is_inside(self, columns: Columns | None = None) -> bool:
        """Whether the value is finite, and the gradient too, on these columns at least."""
        if isinstance(self.dual, PartialGradient):
            return _moderate(self.dual.computed(columns))
        return math.isfinite(self.value)

    def moved(
        self, columns: Columns, values: Vector, shift: PerOutput | None = None
    ) -> "FunctionPoint":
        nonzeros, (changed, step) = overwrite(self.support, self.values, columns, values)
        point = self.function.at(*nonzeros)
        if not point.is_inside(changed):
            point.value = point.change = math.inf
            point.dual = KnownGradient(np.full(len(self.x), np.nan))
            return point
        point.change = point.value - self.value
        # By convexity the change lies between the slopes at the two ends. Where the values say
        # otherwise, or differ too little to say anything, the trapezoid rule is the better guide.
        first = dot(self.gradient(changed), step)
        last = dot(point.gradient(changed), step)
        share = SMALL_CHANGE if first <= point.change <= last else COARSEST_ROUNDING
        if abs(point.change) <= share * max(abs(self.value), abs(float(self.function.null.value))):
            point.change = (first + last) / 2
        return point

    def hessian(self, columns: Columns | None = None) -> Hessian:
        return FunctionHessian(self.function.callables, self.x, columns)

    def fast_hessian(self, columns: Columns, workspace: Workspace, fresh: bool = True) -> Hessian:
        """A model gets a ridge in proportion to the subgradient, as the function may be flat."""
        if fresh:
            return self.hessian(columns)
        x = self.x[columns]
        gradient = self.gradient(columns)
        slope = np.abs(self.function.penalty.on(columns).subgradient(x, gradient)).max(initial=0)
        # Near zero, the size is the distance over which the tangent changes by the value.
        size = max(np.abs(x).max(initial=0), abs(self.value) / (np.abs(gradient).sum() or math.inf))
        ridge = slope / (LONGEST_STEP * (size or 1))
        return FunctionHessian(self.function.callables, self.x, columns, ridge)


class FunctionHessian(Hessian):
    def __init__(
        self, callables: Callables, x: Vector, columns: Columns | None, ridge: float = 0.0
    ) -> None:
        self.callables = callables
        self.x = x
        self.ridge = ridge
        self.columns = slice(None) if columns is None else columns
        self.size = len(x if columns is None else columns)

    def matvec(self, vector: Vector) -> Vector:
        spread = np.zeros(len(self.x))
        spread[self.columns] = vector
        return self.callables.product(self.x, spread)[self.columns] + self.ridge * vector

    @cached_property
    def diagonal(self) -> Vector | None:
        diagonal = self.callables.diagonal(self.x)
        return None if diagonal is None else diagonal[self.columns] + self.ridge
