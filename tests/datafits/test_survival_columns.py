"""Every form of survival times is read rightly, or gets a message that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import spl1

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 3))
TIMES = np.ceil(10 * RNG.exponential(np.exp(-X[:, 0])))
EVENTS = RNG.random(40) < 0.7
SITES = np.array(["a", "b"] * 20)
DAYS = TIMES.astype("m8[D]").astype("m8[ms]")
DATES = np.datetime64("1969-12-20") + DAYS
GAP = np.arange(40) == 7


def records(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


TABLES = [pd.DataFrame, pl.DataFrame, pa.table, records]


def coef(y):
    return spl1.solve(X, y, 0.02, loss="cox").coef


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    "columns",
    [
        {"days": TIMES, "status": EVENTS * 1},
        {"died": EVENTS, "days": TIMES},
        {"Event": EVENTS * 1, "t": TIMES},
        {"status": EVENTS * 1.0, "time": TIMES},
        {"t": DAYS, "e": EVENTS},
        {"e": EVENTS, "t": DATES},
    ],
)
def test_tables_of_any_library(table, columns):
    assert_array_equal(coef(table(columns)), coef(np.c_[TIMES, EVENTS]))


@pytest.mark.parametrize("table", TABLES)
def test_names_outrank_positions(table):
    expected = coef(np.c_[TIMES, EVENTS, SITES == "b"])
    assert_array_equal(coef(table({"site": SITES, "event": EVENTS, "time": TIMES})), expected)
    assert_array_equal(coef(table({"t": TIMES, "b": SITES == "b", "event": EVENTS})), expected)


def test_the_types_of_pandas():
    frame = pd.DataFrame({"e": EVENTS, "t": TIMES})
    zoned = frame.assign(t=pd.Series(DATES).dt.tz_localize("Asia/Tokyo"))
    repeated = frame.set_axis(["y", "y"], axis=1)
    for y in frame.convert_dtypes(), frame.astype("category"), frame.to_numpy(), zoned, repeated:
        assert_array_equal(coef(y), coef(frame))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        *[
            (
                table({"t": np.where(GAP, np.array("NaT", times.dtype), times), "e": EVENTS}),
                "NaT.*7",
            )
            for table in TABLES
            for times in (DAYS, DATES)
        ],
        (pd.DataFrame({"t": TIMES, "e": pd.Series(EVENTS, dtype="boolean").mask(GAP)}), "missing"),
        (pa.table({"t": TIMES, "e": EVENTS, "s": pa.array(SITES, mask=GAP)}), "'s' has a missing"),
        (np.ma.array(records({"t": TIMES, "e": EVENTS}), mask=GAP), "masked"),
        (np.c_[TIMES, EVENTS + 1], "status == 2"),
        (np.c_[EVENTS, TIMES], "other order"),
        (pd.DataFrame({"e": EVENTS * 1, "t": DAYS}), "other order"),
        (pd.DataFrame({"t": TIMES, "e": np.where(EVENTS, "dead", "alive")}), "code of the event"),
    ],
)
def test_refusals_name_the_cause(y, message):
    with pytest.raises(ValueError, match=message):
        coef(y)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.c_[np.where(GAP, -999, TIMES), EVENTS], "negative time -999"),
        (np.c_[TIMES, EVENTS, X[:, 0]], "alone in their stratum"),
        (pd.DataFrame({"event": EVENTS, "time": TIMES}).to_records(), "alone in their stratum"),
        (pd.DataFrame({"e": EVENTS, "t": TIMES // 9}).to_records(), "'index' is read as the time"),
        (pd.DataFrame({"t": TIMES, "e": EVENTS, "weight": 1 + GAP}), "read as the stratum"),
        (pd.DataFrame({"t": TIMES, "censored": ~EVENTS}), "'censored' is read as the event"),
    ],
)
def test_likely_mistakes_get_a_warning(y, message):
    with pytest.warns(UserWarning, match=message):
        coef(y)
    with pytest.warns(UserWarning, match=message):
        spl1.Lasso(0.02, loss="cox").fit(X, y)
