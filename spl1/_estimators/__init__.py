"""scikit-learn estimators over `_task`, `_fit`, `_select` and `_model`."""

from spl1._estimators.classifiers import SparseLogisticRegression, SparseLogisticRegressionCV
from spl1._estimators.multi_task import (
    MultiTaskElasticNet,
    MultiTaskElasticNetCV,
    MultiTaskLasso,
    MultiTaskLassoCV,
)
from spl1._estimators.regressors import ElasticNet, ElasticNetCV, GroupLasso, Lasso, LassoCV

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "MultiTaskElasticNet",
    "MultiTaskElasticNetCV",
    "MultiTaskLasso",
    "MultiTaskLassoCV",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
]

for _name in __all__:
    globals()[_name].__module__ = "spl1"  # so that pickles outlive a move of these modules
