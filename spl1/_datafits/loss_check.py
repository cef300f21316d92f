"""Try a user's loss on trial predictions, because a slip in it could make the gap untrue."""

import numpy as np

from spl1._datafits.loss_base import Loss
from spl1._runtime.typing import Vector

STEP = 1e-3
ROUNDING = 1e-6  # generous, so that a loss computed in float32 passes


def check_loss(loss: Loss, y: Vector) -> None:
    """Refuse a loss whose methods break its contract, or disagree with one another."""
    for z in (np.linspace(-2.1, 2.3, len(y)), y + np.linspace(0.7, -0.6, len(y))):
        # Near a large target, a loss like Poisson's overflows. That is no fault of its own.
        _check_at(loss, _read_only(y), z.clip(-10, 10))


def _check_at(loss: Loss, y: Vector, z: Vector) -> None:
    name = type(loss).__name__

    def refuse(wrong: np.ndarray, method: str, fault: str) -> None:
        if wrong.any():
            row = wrong.argmax()
            raise ValueError(f"loss: {name}.{method} {fault}, at y={y[row]:g} and z={z[row]:g}")

    def call(method: str, argument: Vector) -> Vector:
        with np.errstate(all="ignore"):
            result = np.asarray(getattr(loss, method)(y, _read_only(argument)))
        if result.shape != y.shape or result.dtype.kind not in "biuf":
            raise ValueError(
                f"loss: {name}.{method} must return one real number for each of the {len(y)} "
                f"rows, but returned {result.dtype} of shape {result.shape}"
            )
        refuse(~np.isfinite(result), method, "returned NaN or inf")
        return result.astype(float)

    value = call("value", z)
    slope = call("derivative", z)
    size = np.abs(value) + np.abs(slope) * (1 + np.abs(z))
    noise = ROUNDING * (size + size.mean())
    refuse(value < -noise, "value", "is negative (add a constant to it)")
    refuse(call("curvature", z) < 0, "curvature", "is negative, so the loss is not convex")
    for step in (STEP, -STEP):  # a convex function lies above its tangents
        wrong = call("value", z + step) < value + step * slope - noise
        refuse(wrong, "derivative", "is not the derivative of a convex `value`")
    if loss._has_conjugate():  # Fenchel's inequality is tight at the slope
        wrong = np.abs(value + call("conjugate", (1 - 1e-15) * slope) - slope * z) > noise
        refuse(wrong, "conjugate", "at u = derivative(y, z) is not u * z - value(y, z)")


def _read_only(array: Vector) -> Vector:
    view = array.view()
    view.flags.writeable = False
    return view
