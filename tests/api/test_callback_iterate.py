"""A callback sees each iterate, and a record stays plain numbers."""

import dataclasses
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import random_data

import spl1

X, Y = random_data(np.random.default_rng(0))
CLASSES = np.digitize(Y, np.quantile(Y, [1 / 3, 2 / 3]))


@pytest.mark.parametrize("solver", ["auto", "abcr", "pdncg", "oba", "active_bcdm"])
def test_each_iterate_has_its_records_objective(solver):
    seen = []
    spl1.solve(X, Y, 0.05, solver=solver, callback=seen.append)
    assert len(seen) > 1
    for record in seen:
        residual = Y - X @ record.coef - record.intercept
        objective = np.mean(residual**2) / 2 + record.alpha * np.abs(record.coef).sum()
        assert objective == pytest.approx(record.objective, rel=1e-9)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y, {"standardize": True, "bounds": (-0.2, 0.3)}),
        (CLASSES, {"loss": "multinomial"}),
        (np.column_stack([Y, -Y]), {"groups": np.arange(X.shape[1])}),
    ],
)
@pytest.mark.parametrize("container", [sp.csr_array, sp.csc_array])
def test_the_last_iterate_is_the_fit(container, y, options):
    seen = []
    fit = spl1.solve(container(X), y, 0.02, callback=seen.append, **options)
    assert_array_equal(seen[-1].coef, fit.coef)
    assert_array_equal(seen[-1].intercept, fit.intercept)


def test_the_iterate_of_minimize_has_the_shape_of_x0():
    target, seen = np.array([[3.0, 0.5], [-2.0, 0.0]]), []

    def fun(x):
        return ((x - target) ** 2).sum() / 2, x - target

    spl1.minimize(fun, np.zeros((2, 2)), 1.0, jac=True, callback=seen.append)
    assert_allclose(seen[-1].coef, [[2, 0], [-1, 0]], atol=1e-4)


def test_writing_to_an_iterate_does_not_change_the_fit():
    fit = spl1.solve(X, Y, 0.05, callback=lambda record: record.coef.fill(np.nan))
    assert_array_equal(fit.coef, spl1.solve(X, Y, 0.05).coef)


def test_the_iterate_is_no_part_of_a_records_data():
    seen = []
    fit = spl1.solve(X, Y, 0.05, callback=seen.append)
    shown, kept = seen[-1], fit.history[-1]
    assert kept.coef is None
    assert kept.intercept is None
    assert len(dataclasses.astuple(shown)) == 7
    assert vars(shown) == vars(kept)
    assert pickle.dumps(shown) == pickle.dumps(kept)
    assert pickle.loads(pickle.dumps(shown)) == kept
