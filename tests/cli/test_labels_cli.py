"""Labels on their way into and out of the command line, and names that it may not show."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest

import spl1

LABELS = ["Paris, TX", "a\nb", 'say "x"', "New York", "=1+1", "'=1", "'tis", "-1", "-x", " @a", ""]
LABELS += ["a;=1", "\t1", "a:b"]


@pytest.fixture
def run(command_line):
    """Run a command in a folder where the file "data" holds this text."""

    def run(command, text="", status=0):
        Path("data").write_text(text)
        return command_line(command, status)

    return run


@pytest.mark.parametrize("flags", ["", "--top 2", "-p", "--top 2 -p"])
def test_text_labels_read_back_and_are_no_formulas(run, flags):
    model = spl1.SparseLogisticRegression(0.001).fit(np.eye(len(LABELS)), LABELS)
    spl1.save(model, "model", base=0)
    said = run(f"predict model data {flags}", "".join(f"{j}:1\n" for j in range(len(LABELS)))).out
    rows = list(csv.reader(io.StringIO(said), delimiter=" " if "-p" in flags else ","))
    assert {len(row) for row in rows} == {{"": 1, "-p": len(LABELS) + 1}.get(flags, 2)}
    firsts = [row[0].rpartition(":")[0] if flags == "--top 2 -p" else row[0] for row in rows]
    assert [first for first in firsts if first.strip().startswith(tuple("=+-@"))] == ["-1"]
    assert [re.sub(r"^'(?=['\s]*[=+@-]|\t)", "", first) for first in firsts] == LABELS


def test_numbers_keep_their_form(run):
    text = "-1234567 1:1\n1234568 2:1\n"
    assert "-1234567 and 1234568" in run("fit data -o model --alpha 0.01", text).out
    assert run("predict model data", text).out == "-1234567\n1234568\n"
    assert run("predict model data --top 1 -p", text).out.startswith("-1234567:0.9")


@pytest.mark.parametrize("others", [[], [5], [5, 6, 7]])
def test_classes_that_float64_would_merge_are_refused(run, others):
    text = "".join(f"{label} {j}:1\n" for j, label in enumerate([2**53, 2**53 + 1, *others])) * 3
    assert "line 2: the label is a whole number above" in run("fit data -o m", text, 1).err
    run("fit data -o m --alpha 1e20 --loss squared", text)


def test_long_classes_from_python_are_written_whole_and_not_scored(run):
    spl1.save(spl1.SparseLogisticRegression(0.01).fit(np.eye(2), [2**60, 2**60 + 1]), "m", base=0)
    output = run("predict m data", f"{2**60 + 1} 0:1\n{2**60} 1:1\n")
    assert output.out.split() == [str(2**60), str(2**60 + 1)]
    assert "accuracy" not in output.err


def test_a_stray_label_is_refused_unless_it_is_declared(run):
    text = "0,3,4 1:1\n1,3 2:1\n11000 1:1\n"
    assert "row 3 has the label 11000" in run("fit data -o m --alpha 1", text, 1).err
    assert "11,001 labels" in run("path data --alphas 1", "3 3 11001\n" + text).err


def test_rows_without_labels_point_to_the_flag(run):
    assert "--multilabel" in run("fit data -o m", "0 1:1\n 2:1\n1 1:2\n", 1).err


def test_labels_that_the_model_lacks_are_noted(run):
    run("fit data -o m --alpha 0.01", "-1 1:1\n1 2:1\n")
    assert "lacks, such as 0" in run("predict m data", "0 1:1\n1 2:1\n").err
    assert "lacks" not in run("predict m data", "-1 1:1\n1 2:1\n").err


def test_a_base_that_nothing_shows_is_asked_for(run):
    spl1.save(spl1.SparseLogisticRegression(0.01).fit(np.eye(3), [7, 8, 9]), "m")
    assert run("predict m data", "0:1\n1:1\n").out == "7\n8\n"
    assert run("predict m data", "2:1\n3:1\n").out == "8\n9\n"
    assert "--base 0 or --base 1" in run("predict m data", "1:1\n2:1\n", 1).err
    assert run("predict m data --base 0", "1:1\n2:1\n").out == "8\n9\n"


@pytest.mark.parametrize(
    ("flags", "loss"),
    [
        ("huber", spl1.losses.Huber(1)),
        ("huber:0.1", spl1.losses.Huber(0.1)),
        ("tweedie:2", spl1.losses.Tweedie(2)),
    ],
)
def test_losses_with_a_parameter(run, flags, loss):
    text = "1 1:1\n2 1:2\n3 1:3\n40 1:4\n"
    run(f"fit data -o m --alpha 0.01 --loss {flags}", text)
    expected = spl1.Lasso(0.01, loss=loss).fit(*spl1.read_svmlight("data"))
    assert spl1.load("m").coef_ == pytest.approx(expected.coef_)
    assert len(run(f"path data --alphas 2 --loss {flags}", text).out.splitlines()) == 3


@pytest.mark.parametrize(("command", "status"), [("fit {} -o m", 1), ("path data {}", 2)])
def test_messages_show_no_password(run, command, status):
    url = "https://me:secret@127.0.0.1/a.svm?signature=secret"
    error = run(command.format(url), status=status).err
    assert "https://127.0.0.1/a.svm" in error
    assert "secret" not in error
