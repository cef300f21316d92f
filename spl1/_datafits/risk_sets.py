"""The risk sets of Cox's model, as a graph of sums for `_kernels/losses/cox.pyx`.

The distinct event times of each stratum, in rising order, are *slots*. A row is at risk in a run of
slots, and each slot needs the sum over its rows. Adding the rows as they enter and subtracting them
as they leave would lose every digit once a row of far higher risk had left. So a run is cut into
pieces that each reach one end of a block of slots, and running sums over the blocks only ever add.

A run from the first slot of its stratum is one such piece. Any other is cut in two, at the middle
of the smallest aligned block of 2^k slots that holds it, as in a centred interval tree. So a sweep
is linear in the rows, plus a few steps for each event time. With late entry, those steps are at
worst the logarithm of the number of event times.

Under Efron's method, a time with tied events has a second slot, for the rows that survive it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlogy

from spl1._datafits.survival import Survival
from spl1._kernels.losses.cox import TIE, RiskGraph
from spl1._runtime.typing import Columns, Vector


class RiskSets(NamedTuple):
    """The graph, and an entry for each distinct event time of each stratum, in rising order.

    Attributes
    ----------
    deaths : the weight of the events.
    nodes : the node of the whole risk set, whose weights are relative to the heaviest row's.
    saturated : the infimum of the graph's loss.
    """

    graph: RiskGraph
    times: Vector
    strata: Columns
    deaths: Vector
    nodes: Columns
    saturated: float


def risk_sets(survival: Survival, weights: Vector, efron: bool) -> RiskSets:
    """For weights that sum to one. Rows of weight zero are never at risk."""
    events = weights * survival.events
    dying = np.flatnonzero(events)
    times, strata, entered, left = _event_times(survival, dying)
    deaths = _sums(left[dying] - 1, events[dying], len(times))
    counts = np.bincount(left[dying] - 1, minlength=len(times))
    tied = (counts > 1) & efron

    slots = np.append(0, np.cumsum(1 + tied))  # each time's first
    starts, ends = slots[entered], slots[left]
    ends[dying] = slots[left[dying] - 1] + 1
    ends[weights == 0] = 0
    builder = _Builder(np.repeat(strata, 1 + tied))
    piece_nodes, split, slot_nodes = builder.sum_runs(starts, ends - 1, events)
    whole = slot_nodes[slots[:-1]]
    survivors = slot_nodes[slots[:-1][tied] + 1]
    counts = counts[tied]

    parents, children, observed = map(np.concatenate, zip(*builder.edges, strict=True))
    graph = RiskGraph(
        nodes=piece_nodes,
        split=split,
        weights=weights / weights.max(),
        events=events,
        parents=parents,
        children=children,
        observed=observed,
        deaths=_sums(whole, deaths, builder.count),
        ties=np.rec.fromarrays([whole[tied], survivors, counts, deaths[tied]], TIE),
    )
    # The loss is least as each time's events take all of its risk, in proportion to their weights.
    # Efron's totals are then 1 / m, 2 / m, ..., 1 of Breslow's.
    saturated = xlogy(deaths, deaths / weights.max()).sum()
    saturated += (deaths[tied] * (gammaln(counts + 1) / counts - np.log(counts))).sum()
    return RiskSets(graph, times, strata, deaths, whole, float(saturated))


def _event_times(survival: Survival, dying: Columns) -> tuple[Vector, Columns, Columns, Columns]:
    """The distinct times and strata of these rows, and how many precede each row's start and end.

    An event at the very time counts as preceding.
    """
    times = np.unique(survival.times[dying])
    entered = np.zeros(len(survival.times), np.int64)
    if survival.starts is not None:
        entered = times.searchsorted(survival.starts, "right")
    left = times.searchsorted(survival.times, "right")
    if not survival.strata.any():
        return times, np.zeros(len(times), np.int64), entered, left
    offsets = survival.strata * len(times)
    pairs = np.unique(offsets[dying] + left[dying] - 1)
    strata, places = np.divmod(pairs, len(times))
    entered, left = (pairs.searchsorted(offsets + counts) for counts in (entered, left))
    return times[places], strata, entered, left


class _Term(NamedTuple):
    """For each slot, the node that adds up some of its rows or else 0, and those rows' events."""

    nodes: Columns
    deaths: Vector


class _Builder:
    """Hands out nodes, and collects edges. A node gets all its children before it gets a parent."""

    def __init__(self, slot_strata: Columns) -> None:
        self.strata = slot_strata
        self.size = len(slot_strata)
        self.count = 1
        self.edges: list[tuple[Columns, Columns, Vector]] = []

    def new_nodes(self, count: int) -> Columns:
        self.count += count
        return np.arange(self.count - count, self.count)

    def link(self, parents: Columns, children: Columns, observed: Vector | float = 0.0) -> None:
        """Add edges, but none to node 0, which stands for an empty sum."""
        kept = np.flatnonzero(children)
        observed = np.broadcast_to(observed, children.shape)
        self.edges.append((parents[kept], children[kept], observed[kept]))

    def sum_runs(
        self, firsts: Columns, lasts: Columns, events: Vector
    ) -> tuple[Columns, Columns, Columns]:
        """The pieces' nodes, the rows that have two pieces, and the slots' nodes.

        Each row is at risk from its first slot to its last, in which it has any event.
        """
        at_risk = firsts <= lasts
        early = at_risk & (np.diff(self.strata, prepend=-1, append=-1) != 0)[firsts]
        late = np.flatnonzero(at_risk & ~early)
        # The k of the smallest block that holds each run.
        levels = np.frexp(firsts[late] ^ lasts[late])[1].astype(np.int8)
        last_nodes, first_nodes = np.zeros((2, len(firsts)), np.int64)
        terms: list[_Term] = []
        for level in np.flatnonzero(np.bincount(levels)).tolist():
            rows = late[levels == level]
            halves = np.arange(self.size) >> max(level - 1, 0)
            sums = self._running_sums(lasts[rows], halves, events[rows])
            last_nodes[rows] = sums.nodes[lasts[rows]]
            if level:  # the pieces in the first halves are the mirror image, and have no events
                mirrored = self._running_sums(self.size - 1 - firsts[rows], halves[::-1], 0.0)
                first_nodes[rows] = mirrored.nodes[::-1][firsts[rows]]
                sums = sums._replace(nodes=sums.nodes + mirrored.nodes[::-1])
            terms.append(sums)
            # Short runs come first. If they are few, their sum seldom changes, and has few nodes.
            if np.count_nonzero(_changes(terms)) < self.size / 3:
                terms = [self._joined(terms)]

        rows = np.flatnonzero(early)
        sums = self._running_sums(lasts[rows], self.strata, events[rows])
        last_nodes[rows] = sums.nodes[lasts[rows]]
        split = np.flatnonzero(first_nodes)
        return np.append(last_nodes, first_nodes[split]), split, self._joined([*terms, sums]).nodes

    def _running_sums(self, lasts: Columns, blocks: Columns, events: Vector | float) -> _Term:
        """The sums of pieces that reach from the first slot of a block to these last slots.

        Each of those slots gets a node, whose child is the next such node in its block.
        """
        is_last = np.zeros(self.size, bool)
        is_last[lasts] = True
        places = np.flatnonzero(is_last)
        following = is_last.cumsum() - is_last  # the first of those places from each slot on
        nodes = np.append(self.new_nodes(len(places))[::-1], 0)
        their_blocks = np.append(blocks[places], -1)
        later = np.where(their_blocks[1:] == their_blocks[:-1], nodes[1:], 0)
        self.link(nodes[:-1][::-1], later[::-1])
        return _Term(
            nodes=np.where(their_blocks[following] == blocks, nodes[following], 0),
            deaths=_sums(lasts, events, self.size),
        )

    def _joined(self, terms: list[_Term]) -> _Term:
        """Their sum. Neighbouring slots with the same terms share a node."""
        nodes = np.sum([term.nodes for term in terms], axis=0)
        several = np.count_nonzero([term.nodes for term in terms], axis=0) > 1
        is_new = several & _changes(terms)
        new = self.new_nodes(int(np.count_nonzero(is_new)))
        places = is_new.cumsum()[several] - 1
        for term in terms:
            self.link(new, term.nodes[is_new], _sums(places, term.deaths[several], len(new)))
        nodes[several] = new[places]
        return _Term(nodes, np.sum([term.deaths for term in terms], axis=0))


def _changes(terms: list[_Term]) -> NDArray[np.bool_]:
    """Whether each slot differs in some term from the slot before."""
    return np.count_nonzero(np.diff([term.nodes for term in terms], prepend=0), axis=0) > 0


def _sums(places: Columns, values: Vector | float, count: int) -> Vector:
    return np.bincount(places, np.broadcast_to(values, places.shape), count).astype(float)
