"""The race of the five solvers."""

import numpy as np
import pytest
from matplotlib import pyplot
from sklearn.datasets import dump_svmlight_file

from benchmarks.papers import solvers


@pytest.mark.parametrize(
    ("against", "drawn"), [("iteration", solvers.SOLVERS), ("products", ("pdncg", "oba"))]
)
def test_five_solvers_on_a_file(against, drawn, tmp_path, capsys):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((80, 10))
    data, picture = str(tmp_path / "own.svm"), tmp_path / "errors.png"
    dump_svmlight_file(X, 1 + (X[:, 0] > rng.standard_normal(80)), data)
    pyplot.switch_backend("agg")
    solvers.main([data, "--rows", "60", "--against", against, "--chart", str(picture)])
    (ax,) = pyplot.gcf().axes
    pyplot.close("all")

    heading, _, *rows = capsys.readouterr().out.splitlines()
    assert heading.startswith("60 rows, 10 columns, logistic loss")
    assert tuple(row.split()[0] for row in rows) == solvers.SOLVERS
    assert tuple(line.get_label() for line in ax.lines) == drawn
    assert all(line.get_ydata()[-1] <= 1e-4 for line in ax.lines)
    assert picture.stat().st_size
