"""Block coordinate descent with identification of the active variables.

R. Lopes, S. A. Santos and P. J. S. Silva (2019), "Accelerating block coordinate descent methods
with identification strategies": Algorithm 2, with the rules of section 6.1 and the second-order
step of section 6.2.2. As there, a block is *active* if it is held at zero or at a bound. The
others, the paper's set I, are called *free* here.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from spl1._kernels.runtime.arrays import dot
from spl1._kernels.runtime.indices import lookup
from spl1._penalties.base import Face
from spl1._penalties.elastic_net import Orthant
from spl1._problem.duality_gap import certify
from spl1._problem.problem import KKTCheck, Problem
from spl1._problem.smooth import Point
from spl1._runtime.typing import NO_COLUMNS, Columns, Vector
from spl1._validation import arguments as check
from spl1.solvers._base import HalvingTest, Run, Solver, Step
from spl1.solvers._blocks import BlockSteps, block_steps
from spl1.solvers._partition import Blocks, partition_of
from spl1.solvers._prox_newton.newton import minimise_model


class Sampling(NamedTuple):
    preference: int  # delta_DP
    cycle_factor: float  # delta_F
    shortest_cycle: int | None  # c_0, where None is the number of blocks


# What section 6.1 settles on for each identification rule.
TUNED = {
    "stationarity": Sampling(1000, 5, 10),
    "function": Sampling(10, 125, None),
    "none": Sampling(1, 1, 10),
}
LARGEST_PREFERENCE = 10**9  # so that it times the number of blocks fits in 64 bits
LARGEST_SHORTEST_CYCLE = 10**7  # a cycle's blocks are drawn all at once
# Subproblem (27) with the full Hessian is solved to within this share of its decrease.
MODEL_ACCURACY = 0.01
# hessian="auto" gives up the diagonal once it takes this many cycles to halve the gap.
SLOWEST_HALVING = 10


@dataclass(frozen=True, kw_only=True)
class ActiveBCDM(Solver):
    """Settings of ``"active_bcdm"``, the method of Lopes, Santos and Silva (2019).

    An iteration is a cycle of steps on random blocks of columns, a new estimate of the blocks that
    are held at zero or at a bound, which the next cycle seldom visits, and a second-order step on
    the others, the *free* blocks. The defaults are the paper's ActiveBCDM+SO.

    It takes every loss and penalty. It reads columns at random, so it needs a stored X, and makes a
    transposed copy of a CSR or C-ordered one.

    Parameters
    ----------
    identification : {"stationarity", "function", "none"}, default "stationarity"
        Which blocks are set aside. "stationarity" (the paper's ST): those at zero or at a bound
        that a step would not move. "function" (IF): those closer to zero or to a bound than the
        identification function. "none" (UBCDM): none, so blocks are drawn uniformly.
    hessian : {"auto", "diagonal", "full", "none"}, default "auto"
        The matrix of the second-order step, or no such step. "auto" follows the paper: under
        "stationarity" it is the diagonal for the squared loss and the full Hessian for the others,
        and under the other rules there is no step. But it goes on to the full Hessian if the
        diagonal proves slow, as it does on correlated columns.
    block_size : int, default 1
        How many neighbouring columns step together, or with `groups` how many groups. Blocks do
        not change the penalty. Finding a block's Lipschitz constants reads it once for each column.
    blocks : sequence, optional
        In place of `block_size`, a label for each column. Those with the same label step together.
        A group must lie within one block.
    preference : int, optional
        How many times as likely a free block is to be drawn as any other (delta_DP). By default
        1000 for "stationarity" and 10 for "function".
    cycle_factor : float, optional
        A cycle has this many steps for each free block (delta_F), but no more than there are
        blocks. By default 5 for "stationarity", 125 for "function" and 1 for "none".
    shortest_cycle : int, optional
        The steps in the first cycle, and the fewest in any (c_0). By default 10, or the number of
        blocks for "function", whose first cycle always visits every block in order.
    exponent : float, default 0.99
        The power of the step's norm in the identification function (alpha), between 0 and 1.
    sufficient_decrease : float, default 1e-6
        A second-order step h with matrix B must lower the objective by this times h'Bh / 2 (gamma).
    max_halvings : int, default 30
        How often a step with the full Hessian that fails this test is halved before it is dropped.
        The paper has 0.
    parallel : bool, default True
        Whether a long cycle is shared among the threads, in rounds that are done again on one
        thread unless they lower the objective enough. The paper has one thread.

    Notes
    -----
    The history counts ``block_steps``, ``second_order_steps`` (those accepted) and
    ``free_blocks``. Compiled cycles add the ``parallel_rounds`` that were kept and the
    ``undone_rounds``, both for the whole of a path.

    Examples
    --------
    >>> import spl1
    >>> solver = spl1.solvers.ActiveBCDM(hessian="full", block_size=2)
    >>> spl1.solve([[0], [1], [2], [3]], [1, 3, 5, 7], 0.5, solver=solver, tol=1e-9).coef.round(3)
    array([1.6])
    """

    _name = "active_bcdm"
    _takes = frozenset({"bounds", "groups"})
    # A cycle may be one pass or less, and random steps lower the gap unevenly.
    _max_iter = 10_000
    _patience = 100

    identification: Literal["stationarity", "function", "none"] = "stationarity"
    hessian: Literal["auto", "diagonal", "full", "none"] = "auto"
    block_size: int = 1
    blocks: Sequence[int] | None = field(default=None, repr=False)
    preference: int | None = None
    cycle_factor: float | None = None
    shortest_cycle: int | None = None
    exponent: float = 0.99
    sufficient_decrease: float = 1e-6
    max_halvings: int = 30
    parallel: bool = True

    def __post_init__(self) -> None:
        check.checked_choice("identification", self.identification, TUNED)
        check.checked_choice("hessian", self.hessian, ("auto", "diagonal", "full", "none"))
        check.checked_count("block_size", self.block_size, 1)
        if self.blocks is not None:
            if self.block_size != 1:
                raise ValueError("give blocks or block_size, not both")
            given = check.checked_labels("blocks", self.blocks, np.size(self.blocks), "columns")
            labels = np.unique(given, return_inverse=True)[1]
            object.__setattr__(self, "blocks", tuple(labels.tolist()))  # which can be compared
        check.checked_flag("parallel", self.parallel)
        if self.preference is not None:
            check.checked_count("preference", self.preference, 1)
            check.checked_number("preference", self.preference, 1, LARGEST_PREFERENCE)
        if self.cycle_factor is not None:
            check.checked_number("cycle_factor", self.cycle_factor)
        if self.shortest_cycle is not None:
            check.checked_count("shortest_cycle", self.shortest_cycle, 1)
            check.checked_number("shortest_cycle", self.shortest_cycle, 1, LARGEST_SHORTEST_CYCLE)
        if check.checked_positive("exponent", self.exponent, 1) == 1:
            raise ValueError("exponent must be below one")
        check.checked_number("sufficient_decrease", self.sufficient_decrease)
        check.checked_count("max_halvings", self.max_halvings)

    def _on_columns(self, used: Columns, width: int) -> Self:
        if self.blocks is None or len(self.blocks) != width:
            return self
        return replace(self, blocks=np.take(self.blocks, used).tolist())

    def _steps(self, problem: Problem, start: Point, run: Run) -> Iterator[Step]:
        """Algorithm 2, with the numbers of its steps."""
        blocks = self._block_steps(problem, run)
        count = blocks.partition.count
        preference, cycle_factor, shortest = self._sampling(count)
        hessians = Hessians(self, problem)
        counts = {"block_steps": 0, "second_order_steps": 0}

        point = start  # 1
        free = NO_COLUMNS  # to favour no block is to favour all
        length = shortest
        while True:  # 2
            if self.identification == "function" and not counts["block_steps"]:
                order = np.arange(count)  # that rule would set aside the zeros not yet visited
            else:
                order = draw(run.rng, count, free, preference, length)  # 3 and 4
            point = blocks.cycle(point, problem.penalty, order)  # 5 to 7
            counts["block_steps"] += len(order)  # 8
            free = self._free_blocks(problem, point, blocks)  # 9 and 10
            length = max(math.ceil(min(cycle_factor * len(free), count)), shortest)

            better = self._second_order_step(problem, point, blocks, free, hessians.kind, run)
            if better is not None:  # section 6.2.2
                point = better
                counts["second_order_steps"] += 1
            yield Step(point, {**counts, "free_blocks": len(free), **blocks.counts()})  # 11
            hessians.note(point)

    def _block_steps(self, problem: Problem, run: Run) -> BlockSteps:
        steps = run.workspace.get(BlockSteps)  # type: ignore[type-abstract]
        if steps is None:  # once for a whole path
            partition = partition_of(problem, int(self.block_size), self.blocks)
            # The run itself would close a cycle of references through its workspace, and keep X.
            clock = Run(run.tol, run.rng, run.deadline)
            steps = block_steps(problem, partition, self.parallel, clock.expired)
            run.workspace.keep(steps, BlockSteps)
        return steps

    def _sampling(self, count: int) -> tuple[int, float, int]:
        """delta_DP, delta_F and c_0, for this many blocks."""
        tuned = TUNED[self.identification]
        return (
            int(self.preference or tuned.preference),
            tuned.cycle_factor if self.cycle_factor is None else float(self.cycle_factor),
            int(self.shortest_cycle or tuned.shortest_cycle or count),
        )

    def _free_blocks(self, problem: Problem, point: Point, blocks: BlockSteps) -> Blocks:
        """Steps 9 and 10. Columns outside the KKT check rest at zero, and both rules omit them."""
        if self.identification == "none":
            return np.arange(blocks.partition.count)
        kkt = problem.kkt_check(point)
        columns, w, gradient, penalty = kkt
        lipschitz = blocks.lipschitz(columns)
        face = penalty.face(w)
        step = penalty.prox(w, gradient, lipschitz) - w  # h(x) of (14)
        if self.identification == "stationarity":  # (23)
            free = step != 0
            free[face.free] = True
        else:
            # (15) and (21), with lengths in the norm of the Lipschitz constants, over the objective
            per_unit = np.sqrt(lipschitz / (2 * abs(problem.objective(point)) or 1))
            radius = dot(per_unit * step, per_unit * step) ** (self.exponent / 2)
            with np.errstate(invalid="ignore"):  # an empty column that has no kink is not free
                free = per_unit * _clearance(kkt, face) > radius
        return blocks.partition.blocks_of(columns[free])

    def _second_order_step(
        self, problem: Problem, point: Point, blocks: BlockSteps, free: Blocks, kind: str, run: Run
    ) -> Point | None:
        """The step (27) on the free blocks, if it passes the test of sufficient decrease."""
        if kind == "none" or run.expired():
            return None
        columns = blocks.partition.columns_of(free)
        has_effect = problem.penalty.on(columns).by_group(blocks.lipschitz(columns)) > 0
        columns = columns[has_effect]
        if not len(columns):
            return None
        w = point.coefficients(columns)
        penalty = problem.penalty.on(columns)
        kkt = problem.kkt_check(point)
        gradient = lookup(kkt.columns, kkt.gradient, columns, np.nan)
        if (unchecked := np.isnan(gradient)).any():
            gradient[unchecked] = point.gradient(columns[unchecked])
        if kind == "diagonal":
            diagonal = blocks.hessian_diagonal(point, columns)
            target = penalty.prox(w, gradient, diagonal)
            squared_norm = dot(target - w, diagonal * (target - w))
        else:
            hessian = point.fast_hessian(columns, run.workspace)
            target = minimise_model(
                hessian, penalty, gradient, w, forcing=MODEL_ACCURACY, interrupted=run.expired
            )
            squared_norm = dot(target - w, hessian.matvec(target - w))
        halvings = self.max_halvings if kind == "full" else 0
        for _ in range(1 + halvings):
            if np.array_equal(target, w) or run.expired():
                break
            trial = point.moved(columns, target)
            decrease = -trial.change - penalty.change(w, target)
            if decrease >= self.sufficient_decrease / 2 * max(squared_norm, 0):
                return trial
            target = (w + target) / 2
            squared_norm = squared_norm / 4
        return None


class Hessians:
    """Which matrix the second-order step uses now: its `kind`."""

    def __init__(self, settings: ActiveBCDM, problem: Problem) -> None:
        self.problem = problem
        self.kind: str = settings.hessian
        self.halving = None
        if self.kind == "auto" and settings.identification != "stationarity":
            self.kind = "none"
        elif self.kind == "auto" and problem.smooth.quadratic:
            self.kind = "diagonal"
            self.halving = HalvingTest(SLOWEST_HALVING)
        elif self.kind == "auto":
            self.kind = "full"

    def note(self, point: Point) -> None:
        """Take note of a cycle's result, which the driver has certified."""
        if self.halving and self.halving.fails(certify(self.problem, point).error):
            self.kind = "full"


def _clearance(kkt: KKTCheck, face: Face) -> Vector:
    """Each coefficient's distance from zero or a bound, whichever of those would hold it.

    In a group only zero counts, so fewer blocks are set aside, which step 10 allows.
    """
    if isinstance(face, Orthant):
        return np.minimum(kkt.w - face.low, face.high - kkt.w)
    clearance = np.abs(kkt.w)
    clearance[kkt.penalty.unpenalised] = np.inf
    return clearance


def draw(
    rng: np.random.Generator, count: int, free: Blocks, preference: int, length: int
) -> Blocks:
    """Step 4, for a whole cycle: every block holds one ticket, and a free one `preference`."""
    tickets = rng.integers(count + (preference - 1) * len(free), size=length)
    extra = tickets >= count
    tickets[extra] = free[(tickets[extra] - count) % max(len(free), 1)]
    return tickets
