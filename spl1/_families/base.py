"""The interface of a family."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from spl1._datafits.baseline_hazard import BaselineHazard
from spl1._datafits.local import LocalDatafit
from spl1._datafits.loss_base import Loss
from spl1._datafits.targets import Rows
from spl1._matrix import Matrix, MatrixView
from spl1._problem.smooth import Point
from spl1._runtime.typing import Columns, PerOutput, Vector

if TYPE_CHECKING:
    from spl1._families.rowwise import Rowwise

Classes = NDArray[Any] | None
# From X and row weights that sum to one, to X as the solvers should see it.
Viewer = Callable[[Matrix, Vector], MatrixView]


class HeldOutLoss(NamedTuple):
    """`of` takes z on these `rows`, of shape (models, outputs, rows), to each model's mean loss."""

    rows: Columns
    of: Callable[[Vector], Vector]


@dataclass(frozen=True)
class Family(ABC):
    """A loss with its y: what y may hold, the datafit, and how to predict and score.

    Attributes
    ----------
    name : in model files and on the command line. None for a caller's own loss.
    argument : the `loss=` that stands for it.
    labelled : whether y holds labels, and the model has classes.
    output_per_class : whether the model has a row of coefficients for each class.
    takes_many_targets : whether each column of a table y is a target.
    gives_probabilities : whether `mean` does.
    gives_survival : whether y holds survival times, and the model has a `baseline_hazard`.
    positive_only : whether y may not be negative.
    scorer_names : the scorers that it takes by name, if not scikit-learn's. They are its `score`.
    """

    name: str | None
    argument: Any

    labelled = False
    output_per_class = False
    takes_many_targets = False
    gives_survival = False
    scorer_names = tuple[str, ...]()

    @property
    def gives_probabilities(self) -> bool:
        return False

    @property
    def positive_only(self) -> bool:
        return False

    @property
    def parameter(self) -> float | str | None:
        """That of a built-in loss object, for model files."""
        if self.name is None or isinstance(self.argument, str):
            return None
        (parameter,) = astuple(self.argument)
        return parameter

    # Fitting

    @abstractmethod
    def checked_rows(self, y: Any, sample_weight: Any, offset: Any, count: int) -> Rows:
        """The caller's one target, weights and offsets for so many rows, checked."""

    @abstractmethod
    def datafit(
        self, X: Matrix, viewer: Viewer, rows: Rows, fit_intercept: bool
    ) -> tuple[LocalDatafit, Classes]:
        """The datafit of checked rows, and the sorted classes of those that have weight."""

    @abstractmethod
    def by_blocks(self) -> "Rowwise":
        """The same family, for rows that lie in blocks on a cluster."""

    def of_each_target(self) -> Loss:
        """The loss that each of many targets has."""
        raise ValueError(f"the {self.name} loss takes one target, and not a table of them")

    def for_many_classes(self, against_rest: bool) -> "Family":
        """The family with which a classifier of this loss fits three or more classes."""
        return self

    def for_two_classes(self) -> "Family":
        """The reverse. Its `argument` is the `loss=` of such a classifier."""
        return self

    def is_many_targets(self, y: Any) -> bool:
        """Whether the caller's y holds many targets."""
        return False

    def can_fit(self, rows: Rows, fit_intercept: bool) -> bool:
        """Whether these checked rows have a model at all. Those of a fold may not."""
        return bool(rows.weights.any())

    def intercept(self, point: Point) -> PerOutput:
        """The intercepts to report, where the loss leaves a choice."""
        return point.intercept

    # Predicting and scoring

    @abstractmethod
    def mean(self, z: Vector) -> Vector:
        """The prediction that z stands for. It has the shape of z."""

    def probabilities(self, z: Vector) -> Vector:
        """A column for each class of one target."""
        return self.mean(z)

    def baseline_hazard(self, rows: Rows, z: Vector) -> BaselineHazard:
        """That of the model whose predictions on these checked rows are z, before their offsets."""
        raise ValueError(f"the {self.name} loss has no hazard")

    @abstractmethod
    def held_out_loss(self, rows: Rows, training: Vector, held_out: Vector) -> HeldOutLoss:
        """The default criterion of a search, for a fold that has these two sets of row weights."""

    def y_for_callers(self, given: Any, checked: Any) -> Any:
        """y as the caller's own splitter and scorer get it."""
        return checked

    def score(self, y: Any, z: Vector, sample_weight: ArrayLike | None) -> float:
        """A regressor's `score`, for the caller's y: by default, R squared."""
        from sklearn.metrics import r2_score

        y = y.toarray() if sp.issparse(y) else y
        return float(r2_score(y, self.mean(z), sample_weight=sample_weight))


def with_offsets(z: Vector, offset: Vector | None, rows: Columns) -> Vector:
    """Add these rows' offsets to z, in place. z has the shape (models, outputs, rows)."""
    return z if offset is None else np.add(z, offset[rows].T, out=z)
