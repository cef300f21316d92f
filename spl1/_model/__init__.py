"""A model is all that predicts. `Fit` and the estimators are views of one."""

from spl1._model.model import Model

__all__ = ["Model"]
