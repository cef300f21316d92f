"""The race judges fairly, and what is published is what it saved."""

import os
import time
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from PIL import Image
from sklearn.datasets import dump_svmlight_file

import spl1
from benchmarks.common import corpus, peers
from benchmarks.common.task import Task
from benchmarks.common.timing import Failed, Stopwatch, TooSlow
from benchmarks.races import chart, contest, publish, race, results, tables
from benchmarks.races.cases import CASES, Case

RNG = np.random.default_rng(0)
X = sp.csr_array(RNG.standard_normal((60, 20)) * (RNG.random((60, 20)) < 0.5))
Y = X[:, :3] @ np.array([2.0, -1.0, 1.0]) + RNG.standard_normal(60)
COUNTS = RNG.poisson(np.exp(Y / 4)).astype(float)
CLAIMS = np.c_[COUNTS, RNG.uniform(0.1, 1, 60), 900 * COUNTS]
LASSO = Task.at_ratio(X, Y, "squared", 0.1)
SAVED = results.load(results.PUBLISHED)


def test_the_pages_and_the_chart_show_the_saved_results():
    for page, text in publish.pages(SAVED).items():
        assert page.read_text("utf-8") == text, "run ./run bench publish"
    with Image.open(publish.CHART) as picture:
        assert picture.info["Description"] == chart.description(SAVED["races"])


def test_every_saved_race_is_of_a_case_and_every_case_has_its_data():
    names = [case.name for case in CASES]
    assert len(set(names)) == len(names)
    assert set(SAVED["races"]) | set(SAVED["calibrations"]) <= set(names)
    page = (publish.TOP / "benchmarks/README.md").read_text("utf-8")
    for case in CASES:
        assert case.data in corpus.BUILT_IN | corpus.FROM_FILES
        assert f"`{case.data}`" in page


def test_the_summary_caps_wins_and_names_losses():
    races = {
        "words squared 0.1": {"spl1": 1.0, "peer": "glmnet", "seconds": 1000.0},
        "words squared 0.01": {"spl1": 5.0, "peer": "adelie", "seconds": 1.0},
        "words squared 0.001": {"spl1": 1.0},
    }
    summary = " ".join(tables.summary(races).split())
    assert "| Sparse data | **2.0** | 0.20 | 1000 | 2 | 1 |" in summary
    assert "`words squared 0.01` takes 5.0 times as long as adelie" in summary


def test_racing_a_case_again_replaces_only_its_row(tmp_path):
    file = tmp_path / "results.json"
    saved = results.load(file)
    results.record(saved, "a", {"spl1": 1}, {"commit": "old"})
    results.record(saved, "b", {"spl1": 2}, {"commit": "old"})
    results.record(saved, "a", {"spl1": 3}, {"commit": "new"})
    results.save(saved, file)
    saved = results.load(file)
    assert saved["races"] == {"a": {"spl1": 3, "run": "2"}, "b": {"spl1": 2, "run": "1"}}
    results.record(saved, "b", {"spl1": 4}, {"commit": "new"})
    assert saved["runs"] == {"2": {"commit": "new"}}


@pytest.mark.parametrize(
    ("model", "y"),
    [
        ("squared tens", Y),
        ("squared positive", Y),
        ("squared multitask", np.c_[Y, -Y]),
        ("logistic enet", Y),
        ("logistic weighted", Y),
        ("logistic", 1.0 * np.c_[Y > 0, Y > 1]),
        ("hinge", np.sign(Y)),
        ("huber", Y),
        ("gamma", np.exp(Y / 4)),
        ("multinomial", np.digitize(Y, [-1, 1])),
        ("poisson exposed", CLAIMS),
        ("tweedie amount", CLAIMS),
    ],
)
def test_the_judges_objective_is_the_one_that_spl1_minimises(model, y):
    task = Case("", model, 0.1, steps=3).task(X, y)
    names = "loss", "l1_ratio", "groups", "bounds", "offset", "sample_weight"
    path = spl1.path(X, task.y, task.alphas, **{name: getattr(task, name) for name in names})
    assert_allclose(task.objectives(*peers.ours(task)(None)), path.objectives, rtol=1e-4)


def test_a_path_that_stops_early_is_never_accurate():
    task = Task.at_ratio(X, Y, "squared", 0.1, steps=3)
    coefs, intercepts = peers.ours(task)(None)
    optimum = task.objectives(coefs, intercepts)
    assert not contest.accurate(task.objectives(coefs[:2], intercepts[:2]), optimum)
    with pytest.raises(AssertionError, match="beat the supposed optimum"):
        contest.accurate(0.99 * optimum, optimum)


class Scripted:
    """A stopwatch whose packages take set times, and are accurate from a set tolerance on."""

    def __init__(self, **packages):
        self.packages = packages

    @contextmanager
    def ready(self, package, adapter, task, threads):
        seconds, enough = self.packages[package]

        def attempt(tol, limit=0, judged=True):
            if 0 < limit < seconds or (package == "celer" and tol == 0.1):  # where it never ends
                raise TooSlow
            return seconds, np.array([1.0 if (tol or 0) <= enough else 1.01])

        yield attempt


def test_peers_get_their_loosest_sufficient_tolerance_and_the_fastest_is_reported():
    rivals = ["skglm", "celer", "scikit-learn"]
    others = {"spl1": (1, 1), "celer": (3, 0.1), "scikit-learn": (50, 0.1)}
    calibration = contest.calibrate(Scripted(skglm=(4, 0.001), **others), LASSO, rivals, 100)
    assert calibration["peers"] == {
        "celer": {"tol": 0.03, "seconds": 3},
        "skglm": {"tol": 0.001, "seconds": 4},
    }
    later = Scripted(skglm=(2, 0.0001), **others)  # now faster, though at a tighter tolerance
    result = contest.race(later, LASSO, calibration, rivals, threads=1, limit=100)
    assert result == {"spl1": 1, "peer": "skglm", "seconds": 2}

    assert contest.suits(calibration, LASSO, ["celer"])
    assert not contest.suits(calibration, LASSO, ["celer", "glmnet"])
    assert not contest.suits(calibration, replace(LASSO, alpha_max=1), ["celer"])


def misbehaving(task):
    """An adapter that hangs at a tolerance of 1, and crashes at 2."""
    return lambda tol: time.sleep(60) if tol == 1 else os._exit(1) if tol == 2 else None


@pytest.mark.parametrize(("tol", "error"), [(1, TooSlow), (2, Failed)])
def test_a_peer_that_hangs_or_crashes_ends_only_its_own_process(tol, error):
    with closing(Stopwatch()) as stopwatch:
        with pytest.raises(error), stopwatch.ready("peer", misbehaving, LASSO, 2) as attempt:
            attempt(tol, 0.1 if tol == 1 else 0)
        assert not stopwatch.processes


def test_a_race_on_a_file(tmp_path, capsys):
    data, file = str(tmp_path / "own.svm"), tmp_path / "results.json"
    dump_svmlight_file(X.toarray(), Y, data)
    options = ["--loss", "squared", "--peers", "scikit-learn", "--threads", "1"]
    race.main(["--file", data, "--save", str(file), *options])
    assert "times as fast" in capsys.readouterr().out
    saved = results.load(file)
    (row,) = saved["races"].values()
    assert row["peer"] == "scikit-learn"
    assert min(row["spl1"], row["seconds"]) > 0
    assert saved["runs"][row["run"]]["versions"]["spl1"] == spl1.__version__


def test_a_case_without_its_file_is_skipped_by_name(tmp_path, capsys):
    with pytest.raises(SystemExit, match="No case was raced"):
        race.main(["mice", "--data", str(tmp_path)])
    assert "skipped. It needs the file mice" in capsys.readouterr().out


def test_a_file_of_something_else_is_not_overwritten(tmp_path, capsys):
    file = tmp_path / "notes.json"
    file.write_text('{"mine": 1}')
    with pytest.raises(SystemExit):
        race.main(["cancer", "--save", str(file)])
    assert "does not hold the results" in capsys.readouterr().err
    assert file.read_text() == '{"mine": 1}'
