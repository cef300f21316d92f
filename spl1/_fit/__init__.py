"""From a task to its models. `fit` is the only entry to the solvers for a loss of X and y."""

from spl1._fit.controls import Controls
from spl1._fit.loop import Continuation, alpha_max, alpha_max_of_each, fit, fit_at
from spl1._fit.schedule import Workers

__all__ = ["Continuation", "Controls", "Workers", "alpha_max", "alpha_max_of_each", "fit", "fit_at"]
