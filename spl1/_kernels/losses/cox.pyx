"""Cox's partial likelihood, on a graph of sums that `_datafits/risk_sets.py` builds.

A row's time at risk is one or two *pieces*, and each piece belongs to one *node*. A node's total is
the sum of weight * exp(z) over its own pieces, plus the totals of its children. Some nodes are risk
sets, and have `deaths`. Breslow's loss is

    sum over the nodes of deaths * log(total) - sum over the rows of events * z.

The model picks a row from a risk set in proportion to its term in the total. That is a Markov
chain: from a node it takes piece i with the chance own[i], or follows edge e with chance[e]. All
sums over risk sets are sweeps along the edges in these chances. Nothing is subtracted, so nothing
cancels, and nothing overflows however far apart the predictions are. `efron.pxi` adds Efron's
method for ties.
"""

cimport cython
from libc.math cimport INFINITY
from libc.string cimport memcpy

from spl1._kernels.runtime.threads cimport Index

import numpy as np


ctypedef const double* Vector
ctypedef const Index* Nodes

cdef extern from "losses/cox.h" nogil:
    double exp_floored(double)
    double larger(double, double)
    double relative_risks(Index, Nodes, Vector, Vector, Vector, Vector, double*)
    double edge_factors(Index, Nodes, Nodes, Vector, Vector, double*)
    double take_logarithms(Index, Vector, double*, double*)
    double piece_divergences(Index, Nodes, Vector, Vector, Vector, Vector, double, Vector, Vector)
    double edge_divergences(Index, Nodes, Nodes, Vector, Vector, double, Vector, Vector)

# A flow or a share that tends to zero may round to this far below it, relative to its terms.
cdef double ROUNDING = 2e-15

include "efron.pxi"
include "concordance.pxi"


@cython.final
cdef class RiskGraph:
    """Node 0 has the rows that are never at risk, and no edge or deaths.

    `nodes` has that of each row's last piece, and then of the first piece of each row in `split`.
    The edges to a node's children come before those from its parents. `events` is the weight of
    each row's event, or zero. `observed` is the flow along each edge if every risk set picks the
    rows that really had their events there.
    """

    cdef const Index[::1] nodes, split, parents, children
    cdef const double[::1] weights, log_weights, events  # of the pieces
    cdef const double[::1] deaths, observed, observed_through
    cdef Tie[::1] ties

    def __init__(self, *, nodes, split, weights, events, parents, children, observed, deaths, ties):
        self.nodes = nodes
        self.split = split
        weights = self.by_piece(weights)
        self.weights = np.where(nodes > 0, weights, 0)
        self.log_weights = np.log(np.where(nodes > 0, weights, 1))
        self.events = np.append(events, np.zeros(len(split)))
        self.parents = parents
        self.children = children
        self.observed = observed
        self.deaths = deaths
        self.observed_through = deaths + np.bincount(children, observed, len(deaths))
        self.ties = ties

    cdef by_piece(self, const double[::1] values):
        """Each row's value, for each of its pieces."""
        cdef Index i, rows = len(values)
        if not len(self.split):
            return values.base
        cdef double[::1] out = np.empty(len(self.nodes))
        with nogil:
            memcpy(&out[0], &values[0], rows * sizeof(double))
            for i in range(self.split.shape[0]):
                out[rows + i] = values[self.split[i]]
        return out.base


@cython.final
cdef class PartialLikelihood:
    """The loss at some predictions z.

    `expected` is each row's weighted number of events under the model. The gradient in z is that
    less the observed events, and the Hessian is diag(expected) less the sum over the risk sets of
    deaths * p p', where p holds the chances that the chain from that set ends at each row.
    """

    cdef RiskGraph graph
    cdef const double[::1] z
    cdef double[::1] own, chances
    cdef Chances[::1] tie_chances
    cdef double[::1] through  # the mass that passes each node, if the deaths follow the chain
    cdef readonly double[::1] log_totals
    cdef readonly double value
    cdef readonly object expected

    def __init__(self, RiskGraph graph, predictions):
        cdef const double[::1] z = graph.by_piece(predictions)
        cdef Index i, e, pieces = len(z), edges = len(graph.parents), count = len(graph.deaths)
        cdef Nodes nodes = &graph.nodes[0]
        cdef Nodes parents = &graph.parents[0], children = &graph.children[0]
        # Each node's total is held as total * exp(top), where top is the largest z in it.
        cdef double[::1] top = np.full(count, -INFINITY), total = np.zeros(count)
        cdef double[::1] own = np.empty(pieces), chances = np.empty(edges)
        with nogil:
            for i in range(pieces):
                top[nodes[i]] = larger(top[nodes[i]], z[i])
            for e in range(edges):
                top[parents[e]] = larger(top[parents[e]], top[children[e]])
            # The tops and -events @ z are taken together, as the drops along each event's way
            # from its risk set to its row. None is negative.
            self.value = relative_risks(
                pieces, nodes, &graph.weights[0], &graph.events[0], &z[0], &top[0], &own[0]
            ) + edge_factors(
                edges, parents, children, &graph.observed[0], &top[0], &chances[0]
            )
            total[0] = 1
            for i in range(pieces):
                total[nodes[i]] += own[i]
            for e in range(edges):
                chances[e] *= total[children[e]]
                total[parents[e]] += chances[e]
            self.value += take_logarithms(count, &graph.deaths[0], &total[0], &top[0])
            for i in range(pieces):
                own[i] *= total[nodes[i]]
            for e in range(edges):
                chances[e] *= total[parents[e]]
        self.graph = graph
        self.z = z
        self.own = own
        self.chances = chances
        self.log_totals = top
        self.through = np.array(graph.deaths)
        self.weigh_ties()
        self.expected = self.spread(self.through)

    cdef weigh_ties(self):
        """Add Efron's terms to the loss, and send their share of the deaths to the survivors."""
        cdef Tie[::1] ties = self.graph.ties
        cdef Tie tie
        cdef Index k
        cdef double ratio
        self.tie_chances = np.empty(len(ties), CHANCES)
        with nogil:
            for k in range(ties.shape[0]):
                tie = ties[k]
                ratio = exp_floored(self.log_totals[tie.survivors] - self.log_totals[tie.whole])
                self.value += weigh_tie(tie, ratio if tie.survivors else 0, &self.tie_chances[k])
                self.through[tie.whole] -= self.tie_chances[k].c
                self.through[tie.survivors] += self.tie_chances[k].c

    cdef void hand_down(self, double* masses) noexcept nogil:
        """Let masses that start at the nodes follow the chain, and find all that passes each."""
        cdef Nodes parents = &self.graph.parents[0], children = &self.graph.children[0]
        cdef Vector chances = &self.chances[0]
        cdef Index e
        for e in range(self.chances.shape[0] - 1, -1, -1):
            masses[children[e]] += chances[e] * masses[parents[e]]

    cdef spread(self, double[::1] masses):
        """The sum over the nodes of mass * p. `masses` is handed down in place."""
        cdef Nodes nodes = &self.graph.nodes[0]
        cdef const Index[::1] split = self.graph.split
        cdef Index i, rows = len(self.own) - len(split)
        cdef double[::1] own = self.own, out = np.empty(rows)
        with nogil:
            self.hand_down(&masses[0])
            for i in range(rows):
                out[i] = own[i] * masses[nodes[i]]
            for i in range(split.shape[0]):
                out[split[i]] += own[rows + i] * masses[nodes[rows + i]]
        return out.base

    cdef means(self, const double[::1] change):
        """p @ change for each node."""
        cdef Nodes nodes = &self.graph.nodes[0]
        cdef Nodes parents = &self.graph.parents[0], children = &self.graph.children[0]
        cdef double[::1] own = self.own, chances = self.chances, means = np.zeros(len(self.through))
        cdef const Index[::1] split = self.graph.split
        cdef Index i, e, rows = len(change)
        with nogil:
            for i in range(rows):
                means[nodes[i]] += own[i] * change[i]
            for i in range(split.shape[0]):
                means[nodes[rows + i]] += own[rows + i] * change[split[i]]
            for e in range(chances.shape[0]):
                means[parents[e]] += chances[e] * means[children[e]]
        return means.base

    cdef weighed(self, double[::1] means):
        """The deaths times their risk sets' means, at the nodes where they start."""
        cdef double[::1] out = means.base * self.graph.deaths
        cdef Index k
        with nogil:
            for k in range(self.tie_chances.shape[0]):
                weigh_means(self.graph.ties[k], self.tie_chances[k], &means[0], &out[0])
        return out.base

    def coupling(self, change):
        """The sum over the risk sets of deaths * p p' @ change."""
        return self.spread(self.weighed(self.means(change)))

    def fenchel_young_gap(self, double scale, change=None):
        """A bound on loss(z) + conjugate(u) - u @ z, at u = scale * (gradient + Hessian @ change).

        Take any flow along the edges, nowhere negative, that starts as the nodes' deaths and
        delivers u[i] + events[i] to each row i. Read as a Markov chain, it gives each risk set a
        distribution q over its ways down to a row. For any predictions t, Jensen's inequality gives

            log(total at t) - log(total at z) >= q @ (t - z) - KL(q, the model's chain at z).

        Summed with the deaths, that is loss(t) - loss(z) >= u @ (t - z) - sum of deaths * KL. So
        this sum bounds the gap. By the chain rule of relative entropy, it adds up the divergence
        of each edge's flow, and each piece's, from the model's share of what passes their node.

        The observed flow delivers the events. The model's delivers `expected`, and its derivative
        along `change` delivers the Hessian times that. So scale * (model's + derivative) +
        (1 - scale) * observed delivers what is needed. If that is negative somewhere, the bound is
        infinite. Otherwise it is of second order in `change` and 1 - scale. With Breslow's ties
        and no late entry, only one flow delivers u + events, and the bound is the gap itself.
        """
        cdef RiskGraph graph = self.graph
        cdef Index k, pieces = len(self.own), edges = len(self.chances), count = len(self.through)
        cdef Nodes nodes = &graph.nodes[0]
        cdef Nodes parents = &graph.parents[0], children = &graph.children[0]
        cdef const double[::1] changes
        cdef double[::1] means, kept = self.through
        cdef double[::1] flows = np.empty(max(pieces, edges)), through = np.empty(count)
        cdef Vector model = &self.through[0]
        cdef double gap = 0, mass, apart = 0, least_flow = 0, least_share = 0
        cdef bint moves = change is not None
        cdef Tie tie
        if moves:
            # To first order, `change` multiplies the chance that the chain from a risk set passes
            # a node by 1 + the node's mean - the risk set's mean. So the flow from a node to a
            # child is the chance times kept[node] + through[node] * the child's mean.
            changes = graph.by_piece(change)
            means = self.means(change)
            kept = self.weighed(means)
            self.hand_down(&kept[0])
            kept = self.through.base - kept.base
            least_flow = -ROUNDING * 2 * self.expected.sum()
            least_share = -ROUNDING * self.expected.max()
        with nogil:
            for k in range(count):
                mass = kept[k] + model[k] * means[k] if moves else kept[k]
                through[k] = larger(scale * mass + (1 - scale) * graph.observed_through[k], 0)

            for k in range(edges):
                mass = kept[parents[k]] + (model[parents[k]] * means[children[k]] if moves else 0)
                flows[k] = scale * self.chances[k] * mass + (1 - scale) * graph.observed[k]
            gap += edge_divergences(
                edges, parents, children, &self.chances[0], &flows[0], least_flow, &through[0],
                &self.log_totals[0],
            )

            for k in range(pieces):
                mass = kept[nodes[k]] + (model[nodes[k]] * changes[k] if moves else 0)
                flows[k] = scale * self.own[k] * mass + (1 - scale) * graph.events[k]
            gap += piece_divergences(
                pieces, nodes, &graph.log_weights[0], &self.z[0], &self.own[0], &flows[0],
                least_share, &through[0], &self.log_totals[0],
            )

            for k in range(graph.ties.shape[0]):
                tie = graph.ties[k]
                if moves:
                    apart = means[tie.survivors] - means[tie.whole]
                gap += tie_divergence(self.tie_chances[k], apart, scale, least_flow)
        return gap
