"""ABCR's two sequences: the values of tau, and the random parts of the relaxation sets."""

import math
from collections.abc import Iterator
from itertools import cycle

import numpy as np

from spl1._penalties.groups import GroupPenalty
from spl1._problem.problem import Problem
from spl1._problem.smooth import Point
from spl1._runtime.typing import Columns
from spl1.solvers._base import Run

FEWEST_DRAWN = 10  # columns: the smallest relaxation set in the paper's tables
MOST_STAGES = 50


def stages(problem: Problem, start: Point, run: Run, factor: float | None) -> list[float]:
    """The values of tau between the one that `start` solves, if that is known, and alpha."""
    penalty = problem.penalty
    if factor is None or penalty.l1 == 0:
        return []
    if run.trend.alphas:
        top = run.trend.alphas[-1]
    elif np.isin(start.support, penalty.unpenalised).all():
        kkt = problem.kkt_check(start)
        top = kkt.penalty.dual_norm(kkt.gradient).max(initial=0) / penalty.l1_ratio
    else:
        return []
    if not penalty.alpha < factor * top < math.inf:
        return []
    count = math.ceil((math.log(penalty.alpha) - math.log(top)) / math.log(factor))
    return np.geomspace(top, penalty.alpha, min(count, MOST_STAGES) + 1)[1:-1].tolist()


def shuffled_cycle(problem: Problem, share: float, rng: np.random.Generator) -> Iterator[Columns]:
    """Random sets of whole groups, of which any 1 / share in a row cover all columns: (1.5)."""
    penalty = problem.penalty
    columns = np.arange(problem.smooth.size) if problem.columns is None else problem.columns
    if isinstance(penalty, GroupPenalty):
        order = columns[rng.permutation(len(penalty.weights))[penalty.labels[columns]].argsort()]
    else:
        order = rng.permutation(columns)
    size = max(math.ceil(share * len(order)), FEWEST_DRAWN)
    for first in cycle(range(0, len(order) or 1, size)):
        yield penalty.closure(np.sort(order[first : first + size]))
