"""What a datafit has for each row, and the checks that all families share."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spl1._datafits.loss_base import Loss
from spl1._datafits.loss_check import check_loss
from spl1._datafits.losses import CompiledLoss
from spl1._runtime.typing import Vector
from spl1._validation import arguments as check

NO_WEIGHT = "sample_weight is zero on every row"


class Rows(NamedTuple):
    """y is in its family's form. Once encoded, it and the offset have the rows on the last axis."""

    y: Any
    weights: Vector
    offset: Vector | None


def check_values(loss: Loss, y: NDArray[Any]) -> None:
    """Refuse targets outside the loss's domain, and a caller's loss that is wrong on them."""
    if not loss.binary:
        loss._check_targets(y)
    if not isinstance(loss, CompiledLoss):
        check_loss(loss, np.resize([1.0, -1.0], len(y)) if loss.binary else y)


def checked_row_weights(sample_weight: Any, count: int) -> Vector:
    if sample_weight is None:
        return np.ones(count)
    return check.checked_weights("sample_weight", sample_weight, count, "rows of X")


def normalised_weights(sample_weight: Any, count: int) -> Vector:
    """The weights of one block, scaled to sum to one."""
    weights = checked_row_weights(sample_weight, count)
    if not weights.any():
        raise ValueError(NO_WEIGHT)
    weights = weights / weights.max()
    return weights / weights.sum()
