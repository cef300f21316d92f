"""Columns of the working set that are copies of one another.

They make faces singular and concurrent steps overshoot, and which of them gets the coefficient is
an accident of the order of the visits. So m copies are fitted as one, whose coefficient is their
sum s, and share it equally. That costs l1 |s| + ridge s^2 / 2m, which no other sharing undercuts.
"""

from typing import NamedTuple

import numpy as np

from spl1._hessians.base import Hessian
from spl1._penalties.elastic_net import SeparablePenalty
from spl1._problem.problem import KKTCheck
from spl1._problem.smooth import SmoothObjective
from spl1._runtime.typing import Columns, Vector

# Numbers that differ by these shares are equal but for rounding, in float64 and in float32.
TIED = 1e-12
ALIKE = 1e-5


class Copies(NamedTuple):
    """`kept` has the place of one column from each set, and `sets` each column's set."""

    kept: Columns
    sets: Columns

    def merged(self, working: KKTCheck) -> KKTCheck:
        assert isinstance(working.penalty, SeparablePenalty)
        penalty = working.penalty.on(self.kept).shared_among(np.bincount(self.sets))
        sums = self.summed(working.w)
        return KKTCheck(working.columns[self.kept], sums, working.gradient[self.kept], penalty)

    def summed(self, w: Vector) -> Vector:
        return np.bincount(self.sets, w).astype(float)

    def shared(self, sums: Vector) -> Vector:
        return (sums / np.bincount(self.sets))[self.sets]


def find_copies(working: KKTCheck, hessian: Hessian, smooth: SmoothObjective) -> Copies | None:
    """Copies have the same gradient, so only such columns need a closer look.

    They are told from the others by the products of their block of the Hessian with random vectors.
    """
    penalty = working.penalty
    if not (isinstance(penalty, SeparablePenalty) and hessian.stored):
        return None
    ordered = np.sort(working.gradient)
    ties = np.flatnonzero(np.diff(ordered) <= TIED * np.abs(ordered[1:]))
    if not len(ties):
        return None
    assert hessian.diagonal is not None
    is_tied = np.zeros(len(ordered), bool)
    is_tied[working.gradient.argsort()[np.r_[ties, ties + 1]]] = True
    tied = np.flatnonzero(is_tied & (hessian.diagonal > 0) & penalty.is_homogeneous(len(is_tied)))
    norms = np.sqrt(hessian.diagonal[tied])
    block = hessian.on(tied)
    probes = np.random.default_rng(0).standard_normal((2, len(tied)))
    marks = np.array([*(block.matvec(probe / norms) / norms for probe in probes), np.log(norms)])
    terms = [a[tied] for a in (penalty.weights, penalty.lower, penalty.upper) if a is not None]
    # Columns may differ only on rows of no curvature. Sharing would move those rows past a kink.
    if (fingerprints := smooth.fingerprints(working.columns[tied])) is not None:
        terms.append(fingerprints)
    order = np.lexsort([marks[0], *terms])
    marks, tied = marks[:, order], tied[order]
    repeats = (np.abs(np.diff(marks)) < ALIKE * (1 + np.abs(marks[:, 1:]))).all(axis=0)
    repeats &= np.isclose(working.gradient[tied[1:]], working.gradient[tied[:-1]], 10 * TIED, 0)
    for values in terms:
        repeats &= values[order[1:]] == values[order[:-1]]
    if not repeats.any():
        return None
    starts = np.concatenate([[True], ~repeats])
    originals = np.arange(len(is_tied))
    originals[tied] = tied[starts][starts.cumsum() - 1]
    kept = originals == np.arange(len(is_tied))
    return Copies(np.flatnonzero(kept), kept.cumsum()[originals] - 1)
