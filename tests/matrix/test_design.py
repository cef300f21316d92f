"""Predictions for some rows, which read X by rows or by columns, whichever is less."""

import numpy as np
import pytest
import scipy.sparse as sp

from spl1._matrix import wide
from spl1._task.design import design_of


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64, bool])
@pytest.mark.parametrize("empty_columns", [0, 50_000])
@pytest.mark.parametrize(("in_use", "by_rows"), [(1, False), (30, True)])
def test_products_match_numpy(dtype, empty_columns, in_use, by_rows, monkeypatch):
    monkeypatch.setattr(wide, "WIDE", 100)
    rng = np.random.default_rng(0)
    full = rng.poisson(0.7, (200, 30)).astype(dtype)
    X = sp.hstack([sp.csr_array((200, empty_columns), dtype=dtype), full], format="csr")
    coef = np.zeros((3, X.shape[1]))
    coef[:, -in_use:] = rng.standard_normal((3, in_use))
    rows = np.sort(rng.choice(200, 40))  # some of them twice

    design = design_of(X, may_drop_columns=True).by_columns()
    table = sp.csr_array(coef)
    assert design._quicker_by_rows(3, design.places(table.indices), rows) == by_rows
    np.testing.assert_allclose(design.products(table, rows), coef[:, -30:] @ full[rows].T)
