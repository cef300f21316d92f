"""A classifier's y: its classes, their weights, and the family that suits their number."""

import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spl1._datafits.targets import NO_WEIGHT, Rows
from spl1._families import Family
from spl1._families.labels import check_not_identifiers
from spl1._lazy import collected, rowwise
from spl1._runtime.typing import Vector
from spl1._task.design import Design
from spl1._validation import arguments as check
from spl1._validation import frames


class ClassOptions(NamedTuple):
    class_weight: Any
    against_rest: bool


def numbered_rows(
    design: Design, family: Family, given: Rows, options: ClassOptions
) -> tuple[Family, Rows, NDArray[Any]]:
    """The family, the checked rows with each label's number as y, and the sorted classes."""
    count = design.shape[0]
    lazy = not design.local and check.is_dask(given.y)
    if lazy:
        from spl1.distributed._arrays import persisted_vectors

        given = Rows._make(persisted_vectors(design.matrix.array, *given))
    labels = given.y if lazy else check.checked_labels("y", given.y, count, "rows of X")
    classes = _checked_classes(collected(np.unique(labels)))
    rows = given._replace(y=rowwise(classes.searchsorted, labels))
    if len(classes) > 2:
        family = family.for_many_classes(options.against_rest)
    if not lazy:
        rows = family.checked_rows(*rows, count)
        if family.output_per_class and rows.offset is not None:
            rows = rows._replace(offset=check.checked_offset(rows.offset, (count, len(classes))))
    totals = class_totals(rows.y, rows.weights, len(classes))
    if not totals.any():
        raise ValueError(NO_WEIGHT)
    if options.class_weight is not None:
        factors = _class_weights(options.class_weight, classes, totals)
        if not factors[totals > 0].any():
            raise ValueError("sample_weight and class_weight are zero for every class")
        weights = rowwise(factors.take, rows.y)
        rows = rows._replace(weights=weights if rows.weights is None else weights * rows.weights)
    return family, rows, classes


def class_totals(y: Any, weights: Any, classes: int) -> Vector:
    """The weight of each class, given their numbers."""
    return collected(np.bincount(y, weights, classes))


def _checked_classes(classes: NDArray[Any]) -> NDArray[Any]:
    if len(classes) == 1:
        raise ValueError(f"y needs two classes or more, but has 1 class: {classes.tolist()[0]!r}")
    if len(classes) > 2 and classes.dtype.kind in "fO" and any(map(_is_fractional, classes)):
        raise ValueError(
            "Unknown label type: y is continuous, and a classifier needs classes. "
            'For shares from 0 to 1, use a regressor with loss="binomial".'
        )
    check_not_identifiers(len(classes))
    return classes


def _is_fractional(label: Any) -> bool:
    if isinstance(label, numbers.Integral) or not isinstance(label, numbers.Real | Decimal):
        return False
    return not float(label).is_integer()


def _class_weights(class_weight: Any, classes: NDArray[Any], totals: Vector) -> Vector:
    if frames.is_pandas(class_weight, "Series"):
        if not class_weight.index.is_unique:
            raise ValueError("class_weight has an index that repeats a label")
        class_weight = class_weight.to_dict()
    if isinstance(class_weight, Mapping):
        labels = classes.tolist()
        # A fold may lack a class, so an unknown label is only suspect if a known one is left out.
        if (unknown := class_weight.keys() - labels) and set(labels) - class_weight.keys():
            raise ValueError(f"class_weight names {unknown.pop()!r}, which is not a label in y")
        weights = [class_weight.get(label, 1) for label in labels]
        return check.checked_weights("class_weight", weights, len(classes), "classes")
    if not isinstance(class_weight, str) or class_weight != "balanced":
        raise ValueError(
            f"class_weight must be a dict, a Series, 'balanced' or None, not {class_weight!r}"
        )
    return totals.mean() / np.where(totals > 0, totals, np.inf)
