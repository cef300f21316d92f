"""The whole job: a cross-validated model, by spl1's default search and by glmnet's.

The two search different grids and stop by different rules, so there is no optimum to reach. Four
rows in five train, and the rest give a test loss: the mean squared error, or the log loss.
"""

from dataclasses import dataclass

import numpy as np

import spl1
from benchmarks.common.task import LOSSES, Task


@dataclass(frozen=True)
class Search:
    """Stands for a `Task` in timing.py. A fit is its linear predictor, as a function of X."""

    train: Task
    test: Task

    @classmethod
    def of(cls, X, y, loss):
        whole = Task(X, y, loss, alphas=np.array([]), alpha_max=np.nan)
        test, train = np.split(np.random.default_rng(0).permutation(len(y)), [len(y) // 5])
        return cls(whole.on_rows(train), whole.on_rows(test))

    def miniature(self):
        return Search(self.train.miniature(), self.test)

    def objectives(self, predictor):
        """The test loss."""
        loss = LOSSES[self.test.loss](self.test.y, predictor(self.test.X).ravel()).mean()
        return float(2 * loss if self.test.loss == "squared" else loss)


def ours(search):
    task = search.train
    if task.loss == "squared":
        return lambda _: [spl1.LassoCV().fit(task.X, task.y).predict]
    return lambda _: [spl1.SparseLogisticRegressionCV().fit(task.X, task.y).decision_function]


def glmnet(search, threads):
    from glmnet import ElasticNet, LogitNet

    task = search.train
    squared = task.loss == "squared"
    model = (ElasticNet if squared else LogitNet)(
        n_lambda=30,
        min_lambda_ratio=1e-3,
        n_splits=5,
        scoring="mean_squared_error" if squared else "log_loss",
        cut_point=0,  # the best alpha, and not the largest within a standard error of it
        standardize=False,
        n_jobs=threads,
    )
    return lambda _: [model.fit(task.X, task.y).decision_function]
