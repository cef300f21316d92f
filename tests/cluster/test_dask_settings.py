"""Dask's frames, and settings of Dask that a user may have made."""

import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from on_cluster import data

import spl1
from spl1.distributed._arrays import checked_blocks

pytestmark = pytest.mark.usefixtures("client")

X, Y = data("squared")
FRAME = pd.DataFrame(X).add_prefix("x")


def test_sparse_columns_stay_sparse():
    frame = dd.from_pandas(FRAME.astype(pd.SparseDtype(float, 0)).assign(x0=X[:, 0]), npartitions=2)
    assert sp.issparse(checked_blocks(frame, persist=False).blocks[0].compute())
    model = spl1.Lasso(0.05, tol=1e-10).fit(frame, Y)
    expected = spl1.Lasso(0.05, tol=1e-10).fit(X, Y).predict(X)
    assert_allclose(model.predict(frame).compute(), expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["category", "datetime64[s]"])
def test_codes_and_dates_are_not_quantities(kind):
    frame = FRAME.assign(when=pd.Series(np.arange(60) % 3).astype(kind))
    with pytest.raises(ValueError, match="'when'"):
        spl1.solve(dd.from_pandas(frame, npartitions=2), Y, 0.1)


@pytest.mark.parametrize("container", ["array", "frame"])
def test_a_configured_scheduler_does_not_take_the_work(container):
    labels = 1 * (Y > 0)
    lazy = da.from_array(X, chunks=(30, -1)), da.from_array(labels, chunks=20)
    if container == "frame":
        lazy = [dd.from_pandas(each, npartitions=2) for each in (FRAME, pd.Series(labels))]
    search = spl1.SparseLogisticRegressionCV(alphas=[0.05], cv=2, tol=1e-8, class_weight="balanced")
    expected = search.fit(X, labels).coef_, search.score(X, labels)
    with dask.config.set(scheduler="synchronous"):
        assert_allclose(search.fit(*lazy).coef_, expected[0], atol=1e-3)
        assert search.score(*lazy) == expected[1]


def test_files_are_read_under_query_planning(client, tmp_path):
    """The setting is read once, as Dask is imported."""
    (tmp_path / "a.svm").write_text("1 1:1\n0 2:1\n" * 10)
    script = f"""
import dask
dask.config.set({{"array.query-planning": True}})
import distributed, spl1
with distributed.Client({client.scheduler.address!r}, timeout=120):
    X, y = spl1.distributed.read_svmlight("a.svm", block_bytes=60)
    assert (X.shape, X.numblocks, y.compute().sum()) == ((20, 2), (2, 1), 10)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
