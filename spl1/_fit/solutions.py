"""Solutions added up over batches of targets, and collected in a `Path`."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from spl1._driver.loop import CALLED_OFF, OUT_OF_TIME, Solution
from spl1._fit.reporting import warn_not_converged
from spl1._problem.duality_gap import Certificate
from spl1._problem.smooth import Iterate
from spl1._results import Path, Record
from spl1._runtime.typing import NO_COLUMNS, NO_VALUES


def summed(alpha: float, parts: list[Solution], iterate: Iterate) -> Solution:
    """The solution with these coefficients, whose objective is the sum of those of its parts."""
    return Solution(
        iterate=iterate,
        deviance=sum(part.deviance for part in parts),
        null_deviance=sum(part.null_deviance for part in parts),
        certificate=Certificate(
            sum(part.certificate.objective for part in parts),
            sum(part.certificate.gap for part in parts),
            max((part.certificate.error for part in parts), default=0.0),
        ),
        history=_summed_history(alpha, [part.history for part in parts]),
        shortfall=next((part.shortfall for part in parts if part.shortfall), None),
        called_off=any(part.called_off for part in parts),
    )


def _summed_history(alpha: float, histories: list[list[Record]]) -> list[Record]:
    """Iteration by iteration, where a batch that has finished stays at its last record."""
    summed = []
    for iteration in range(max(map(len, histories), default=1)):
        records = [history[min(iteration, len(history) - 1)] for history in histories]
        seconds = max((record.seconds for record in records), default=0.0)
        objective = float(sum(record.objective for record in records))
        gap = float(sum(record.gap for record in records))
        nonzeros = sum(record.nonzeros for record in records)
        counts: Counter[str] = Counter()
        for record in records:
            counts.update(record.counts)
        summed.append(Record(iteration, seconds, alpha, objective, gap, nonzeros, dict(counts)))
    return summed


def as_path(
    found: list[Solution],
    alphas: Sequence[Any],
    shape: tuple[int, ...],
    tol: float,
    sparse: bool = False,
    too_large: Callable[[Solution], bool] | None = None,
    **attributes: Any,
) -> Path:
    """Collect the solutions, with one warning for all that fell short or are missing."""
    if too_large and any(sizes := list(map(too_large, found))):
        found = found[: sizes.index(True)]
        alphas = alphas[: len(found)]
    complaints = [_complaint(solution, tol) for solution in found if solution.shortfall]
    if len(complaints) > 1:
        complaints[1:] = [f"Nor did {len(complaints) - 1} more of the {len(found)} fits."]
    if len(found) < len(alphas):
        reason = CALLED_OFF if found[-1].called_off else OUT_OF_TIME
        complaints.append(f"The path ends after {len(found)} of {len(alphas)} alphas: {reason}.")
    if complaints:
        warn_not_converged(" ".join(complaints))
    models = {
        "alpha": list(alphas[: len(found)]),
        "intercept": [one.iterate.intercept for one in found],
        "objective": [one.certificate.objective for one in found],
        "gap": [one.certificate.gap for one in found],
        "explained": [one.explained for one in found],
        "converged": [one.shortfall is None for one in found],
        "n_iter": [one.history[-1].iteration for one in found],
        "history": [one.history for one in found],
    }
    values = np.concatenate([NO_VALUES, *(solution.iterate.values for solution in found)])
    supports = np.concatenate([NO_COLUMNS, *(solution.iterate.support for solution in found)])
    pointers = np.cumsum([0, *(len(solution.iterate.support) for solution in found)])
    coefs = sp.csr_array((values, supports, pointers), (len(found), math.prod(shape)))
    return Path(models, attributes, coefs, shape, sparse)


def _complaint(solution: Solution, tol: float) -> str:
    measure = "subgradient" if math.isnan(solution.certificate.gap) else "duality gap"
    return (
        f"The fit at alpha={solution.history[-1].alpha:.3g} did not converge: "
        f"{solution.shortfall}, with a relative {measure} of {solution.certificate.error:.1e} "
        f"for tol={tol:.1e}."
    )
