"""Fast L1-regularised models on sparse data, each certified by a duality gap."""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import Any as _Any

if _find_spec("spl1._kernels._cython_support") is None:
    raise ImportError(
        f"Python found spl1's source folder ({__path__[0]}), which has no compiled kernels. "
        "That happens when it starts inside a checkout. Run `pip install .` there, and then "
        "start Python in another folder, or as `python -P`."
    )

from spl1 import losses, solvers
from spl1._api.minimize import minimize
from spl1._api.solve import alpha_max, path, solve
from spl1._datafits.survival import survival
from spl1._io.svmlight import read_svmlight
from spl1._model_file import load, save
from spl1._results import Fit, Path, Record
from spl1._runtime.config import show_config

__all__ = [
    "ConvergenceWarning",
    "ElasticNet",
    "ElasticNetCV",
    "Encoder",
    "Fit",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "MultiTaskElasticNet",
    "MultiTaskElasticNetCV",
    "MultiTaskLasso",
    "MultiTaskLassoCV",
    "Path",
    "Record",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
    "alpha_max",
    "load",
    "losses",
    "minimize",
    "path",
    "read_svmlight",
    "save",
    "show_config",
    "solve",
    "solvers",
    "survival",
]


def __getattr__(name: str) -> _Any:
    if name == "__version__":
        return _import_module("importlib.metadata").version("spl1")
    if name in ("datasets", "distributed", "plot"):
        return _import_module(f"spl1.{name}")
    # These are imported on first use, so that `import spl1` does not import scikit-learn.
    if name == "ConvergenceWarning":
        return _import_module("sklearn.exceptions").ConvergenceWarning
    if name == "Encoder":
        return _import_module("spl1._encoders.transformer").Encoder
    if name in __all__:
        return getattr(_import_module("spl1._estimators"), name)
    raise AttributeError(f"module 'spl1' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
