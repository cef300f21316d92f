"""Proposed dual points: they end fits sooner, and no proposal can make a gap false."""

import numpy as np
import pytest
import scipy.sparse as sp
from reference import Reference, naive_bounds, random_data, random_options, set_up

import spl1
from spl1._hessians.workspace import Workspace
from spl1._kernels.runtime import routes
from spl1._problem.duality_gap import certify
from spl1.losses import Huber


def windows(rows=6000, words=400):
    """Two neighbouring words and their pair, one-hot: nested columns of very unequal lengths."""
    rng = np.random.default_rng(0)
    tokens = rng.zipf(1.3, rows + 2) % words
    fields = tokens[:-2], tokens[2:], tokens[:-2] * words + tokens[2:]
    codes = [np.unique(field, return_inverse=True)[1] for field in fields]
    X = sp.hstack([sp.csr_array((np.ones(rows), (np.arange(rows), code))) for code in codes])
    z = X @ (rng.standard_normal(X.shape[1]) * (rng.random(X.shape[1]) < 0.3))
    return X.tocsr(), z + rng.logistic(size=rows)


X, Z = windows()


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_the_proof_does_not_wait_for_the_coefficients(loss, solver):
    y = Z if loss == "squared" else Z > 0
    alpha = 0.01 * spl1.alpha_max(X, y, loss=loss)
    options = {"loss": loss, "solver": solver, "random_state": 0}
    repaired = spl1.solve(X, y, alpha, **options)
    with routes.forced(repair=False):
        plain = spl1.solve(X, y, alpha, **options)
    lower_bound = naive_bounds(X, y, spl1.solve(X, y, alpha, loss=loss, tol=1e-10))[1]
    assert repaired.objective - repaired.gap <= lower_bound * (1 + 1e-9)
    assert repaired.n_iter <= plain.n_iter
    if solver == "auto":
        assert repaired.history[-1].counts["repair_passes"] > 0
        assert repaired.objective - naive_bounds(X, y, repaired)[1] > 2 * repaired.gap
    else:  # the papers' solvers keep their iterates
        objectives = [record.objective for record in plain.history[: repaired.n_iter + 1]]
        assert [record.objective for record in repaired.history] == pytest.approx(objectives, 1e-9)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "cox", Huber(0.5)])
def test_no_proposal_makes_a_gap_false(loss, seed):
    rng = np.random.default_rng(seed)
    X, y = random_data(rng, loss)
    options = {"loss": loss, **random_options(rng, *X.shape)}
    optimum = Reference(X, y, 0.03, **options).optimum()
    setup = set_up(X, y, **options)
    problem = setup.problem.at(0.03)
    point = setup.start(spl1.solve(X, y, 0.03, tol=1e-5, **options).coef)
    columns, workspace, gaps = np.arange(X.shape[1]), Workspace(), []
    for size in (1e-6, 1e-3, 1e-2, 1e-1, 10):
        step = size * rng.standard_normal(len(columns))
        proposals = [point.dual.after(columns, step)]
        if problem.smooth.has_model_duals:
            point.moved(columns, point.coefficients(columns) + step).fast_hessian(
                columns, workspace, fresh=False
            )
            proposals.append(point.model_dual(workspace, columns, -step))
        gaps += [certify(problem, point, proposal).gap for proposal in proposals]
    assert problem.objective(point) - min(gaps) <= optimum * (1 + 1e-10)
    assert min(gaps) < 0.1 * optimum
