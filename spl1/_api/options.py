"""The options that define the objective, and the penalty that they describe."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spl1._families import family_of
from spl1._penalties.base import Penalty
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._penalties.groups import GROUP_NORMS
from spl1._runtime.typing import Vector
from spl1._validation import arguments as check
from spl1._validation import frames


@dataclass(frozen=True, kw_only=True)
class ObjectiveOptions:
    """The options that define the objective, apart from alpha. `solve` documents them."""

    loss: Any = "squared"
    l1_ratio: Any = 1.0
    penalty_weights: Any = None
    groups: Any = None
    group_norm: Any = "l2"
    group_l1: Any = 0.0
    bounds: Any = None
    fit_intercept: Any = True
    standardize: Any = False
    sample_weight: Any = None
    offset: Any = None

    def __post_init__(self) -> None:
        for name in ("fit_intercept", "standardize"):
            object.__setattr__(self, name, check.checked_flag(name, getattr(self, name)))

    def aligned_with(self, X: Any, y: Any) -> "ObjectiveOptions":
        """The options with each pandas Series in the order of X's columns."""
        frames.check_row_order(X, y, sample_weight=self.sample_weight, offset=self.offset)
        return replace(self, **frames.options_by_position(vars(self), frames.column_labels(X)))

    def has_many_targets(self, y: Any) -> bool:
        return family_of(self.loss).is_many_targets(y)

    def features(self) -> set[str]:
        """What these options ask of a solver, beyond what every solver takes."""
        return {name for name in ("bounds", "groups") if getattr(self, name) is not None}

    def treats_columns_alike(self) -> bool:
        """Whether an empty column is sure to get a zero, and needs no option of its own."""
        if self.groups is not None or np.ndim(self.penalty_weights):
            return False
        if self.bounds is None:
            return True
        if not isinstance(self.bounds, tuple | list) or any(map(np.ndim, self.bounds)):
            return False
        lower, upper = check.checked_bounds(self.bounds, (1,))
        return bool(lower <= 0 <= upper)


class PenaltyOptions:
    """The checked weights and groups of X's columns. They hold for every class or target.

    Attributes
    ----------
    weights : of the columns, or of the groups. None stands for ones.
    labels : each column's group, from zero up, or None.
    left_out : marks the columns whose weight was infinite, if any was. They get a weight of one
        here, and a scale of zero in X.
    """

    def __init__(self, options: ObjectiveOptions, columns: int, what: str = "columns of X") -> None:
        self.columns = columns
        self.l1_ratio = check.checked_number("l1_ratio", options.l1_ratio, 0, 1)
        self.norm = GROUP_NORMS[check.checked_choice("group_norm", options.group_norm, GROUP_NORMS)]
        self.l1_share = check.checked_number("group_l1", options.group_l1, 0, 1)
        if self.l1_share and options.groups is None and options.penalty_weights is not None:
            raise ValueError("group_l1 needs groups: give each column a group label")
        self.labels = self.weights = None
        self.left_out: NDArray[np.bool_] | None = None
        owners = columns, what
        if options.groups is not None:
            given = check.checked_labels("groups", options.groups, *owners)
            names, self.labels = np.unique(given, return_inverse=True)
            self.weights = np.ones(len(names))
            owners = len(names), "groups"
        if options.penalty_weights is not None:
            given = check.as_floats("penalty_weights", options.penalty_weights)
            finite = np.where(given == np.inf, 1, given)
            self.weights = check.checked_weights("penalty_weights", finite, *owners)
            if (infinite := np.broadcast_to(given.ravel() == np.inf, owners[0])).any():
                self.left_out = infinite if self.labels is None else infinite[self.labels]

    def penalty(
        self,
        outputs: tuple[int, ...],
        bounds: tuple[Vector, Vector] | None,
        strengths: Vector | None = None,
        separate_targets: bool = False,
    ) -> Penalty:
        """The penalty at alpha = 1 on all outputs, each of which may have a strength of its own."""
        count = math.prod(outputs)
        lower, upper = bounds or (None, None)
        if self.labels is not None:
            assert self.weights is not None
            groups = self.labels, self.weights, count
            return self.norm(1.0, self.l1_ratio, *groups, self.l1_share, lower, upper)
        weights = None if self.weights is None else np.tile(self.weights, count)
        if strengths is not None:
            weights = strengths.repeat(self.columns) * (1 if weights is None else weights)
        cuts = np.arange(count + 1) * self.columns if separate_targets else None
        return SeparablePenalty(1.0, self.l1_ratio, weights, lower, upper, cuts=cuts)
