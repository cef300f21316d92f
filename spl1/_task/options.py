"""The options that define the objective, and the penalty that they describe."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spl1._penalties.base import Penalty
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._penalties.groups import GROUP_NORMS
from spl1._penalties.targets import Targets
from spl1._runtime.typing import Columns, Vector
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

    def in_order_of(self, columns: frames.Labels) -> "ObjectiveOptions":
        """The options with each pandas Series in the order of these columns of X.

        With groups, the weights are put in the order of the sorted group labels.
        """
        groups = frames.by_position("groups", self.groups, columns)
        weights = self.penalty_weights
        if groups is None:
            weights = frames.by_position("penalty_weights", weights, columns)
        elif frames.is_pandas(weights, "Series", "DataFrame"):
            labels = check.checked_labels("groups", groups, np.size(groups), "columns of X")
            names = tuple(np.unique(labels).tolist())
            weights = frames.by_position("penalty_weights", weights, names, "group")
        bounds = self.bounds
        if isinstance(bounds, tuple | list):
            bounds = tuple(frames.by_position("bounds", side, columns) for side in bounds)
        return replace(self, groups=groups, penalty_weights=weights, bounds=bounds)

    def for_levels(self, sources: Columns, columns: int) -> "ObjectiveOptions":
        """The options of a frame's columns, repeated for the encoded ones of these `sources`."""

        def repeated(name: str, values: Any) -> Any:
            if not np.ndim(values):
                return values
            array = np.asarray(values)
            if array.ndim != 2 or array.shape[1] != columns:  # else it has a row for each class
                array = check.one_for_each(name, array, columns, "columns of X")
            return array[..., sources]

        changes: dict[str, Any] = {}
        if self.groups is not None:
            labels = check.checked_labels("groups", self.groups, columns, "columns of X")
            changes["groups"] = labels[sources]
        else:
            changes["penalty_weights"] = repeated("penalty_weights", self.penalty_weights)
        if isinstance(self.bounds, tuple | list | np.ndarray):
            changes["bounds"] = tuple(repeated("bounds", side) for side in self.bounds)
        return replace(self, **changes)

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


@dataclass(frozen=True, kw_only=True, eq=False)
class PenaltyOptions:
    """The checked weights and groups of X's columns. They hold for every class or target.

    Attributes
    ----------
    weights : of the columns, or of the groups. None stands for ones.
    labels : each column's group, from zero up, or None.
    left_out : marks the columns whose weight was infinite, if any was. They get a weight of one
        here, and a scale of zero in X.
    bounds : the caller's. Their shape is checked against that of each problem.
    """

    columns: int
    l1_ratio: float
    norm: Callable[..., Penalty]
    l1_share: float
    weights: Vector | None
    labels: Columns | None
    left_out: NDArray[np.bool_] | None
    bounds: Any

    def features(self) -> set[str]:
        """What they ask of a solver, beyond what every solver takes."""
        asked = {"groups": self.labels, "bounds": self.bounds}
        return {name for name, option in asked.items() if option is not None}

    def has_penalised_columns(self) -> bool:
        """Whether any column is neither free nor left out."""
        weights = np.ones(self.columns) if self.weights is None else self.weights
        weights = weights if self.labels is None else weights[self.labels]
        return bool((weights if self.left_out is None else weights[~self.left_out]).any())

    def adaptive(self, squares: Vector) -> "PenaltyOptions":
        """Each weight over the norm of its coefficients, given each column's sum of squares.

        A penalised column or group whose norm is zero is left out.
        """
        norms = np.sqrt(squares if self.labels is None else np.bincount(self.labels, squares))
        weights = np.ones(len(norms)) if self.weights is None else self.weights
        left_out = (norms == 0) & (weights > 0)
        return replace(
            self,
            weights=weights / np.where(norms > 0, norms, 1),
            left_out=left_out if self.labels is None else left_out[self.labels],
        )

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
        penalty = SeparablePenalty(1.0, self.l1_ratio, weights, lower, upper)
        if separate_targets:
            return penalty.owned_by(Targets.batch(count, self.columns), strengths)
        return penalty


def checked_penalty(
    options: ObjectiveOptions, columns: int, what: str = "columns of X"
) -> PenaltyOptions:
    l1_share = check.checked_number("group_l1", options.group_l1, 0, 1)
    if l1_share and options.groups is None and options.penalty_weights is not None:
        raise ValueError("group_l1 needs groups: give each column a group label")
    labels = weights = left_out = None
    owners = columns, what
    if options.groups is not None:
        given = check.checked_labels("groups", options.groups, *owners)
        names, labels = np.unique(given, return_inverse=True)
        weights = np.ones(len(names))
        owners = len(names), "groups"
    if isinstance(options.penalty_weights, str):
        check.checked_choice(
            "penalty_weights, as a string,", options.penalty_weights, ["sqrt_size"]
        )
        weights = None if labels is None else np.sqrt(np.bincount(labels))
    elif options.penalty_weights is not None:
        given = check.as_floats("penalty_weights", options.penalty_weights)
        weights = check.checked_weights(
            "penalty_weights", np.where(given == np.inf, 1, given), *owners
        )
        if (infinite := np.broadcast_to(given.ravel() == np.inf, owners[0])).any():
            left_out = infinite if labels is None else infinite[labels]
    return PenaltyOptions(
        columns=columns,
        l1_ratio=check.checked_number("l1_ratio", options.l1_ratio, 0, 1),
        norm=GROUP_NORMS[check.checked_choice("group_norm", options.group_norm, GROUP_NORMS)],
        l1_share=l1_share,
        weights=weights,
        labels=labels,
        left_out=left_out,
        bounds=options.bounds,
    )
