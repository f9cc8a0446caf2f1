"""Dates in files: their spellings, the order of day and month, and bad cells."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sample_files import workbook

import coxnb
from coxnb import CoxnbWarning, InputError, read_table
from coxnb.common.errors import collect_warnings

FAULTS = Path(__file__).parent / "faults"
FORMULA = "Surv(exit - entry, status) ~ arm + bmi"
CLEAN_FIT = [-0.3504, 0.0460]


def read(*cells, others=None, **options):
    table = pd.DataFrame({"day": cells, "n": 1} | ({"other": others} if others else {}))
    return read_table(table.to_csv(index=False).encode(), **options)["day"]


def days(*texts):
    return [pd.Timestamp(text) for text in texts]


def fitted(name, **options):
    return coxnb.coxph(FORMULA, read_table(FAULTS / name, **options)).coef.tolist()


@pytest.mark.parametrize("spelling", ["ddmmyy", "dd-Mon-yy", "isoZ", "sas_datetime"])
def test_each_spelling_gives_the_clean_fit(spelling):
    assert read_table(FAULTS / f"dates_{spelling}.csv").equals(read_table(FAULTS / "clean.csv"))
    assert fitted(f"dates_{spelling}.csv") == pytest.approx(CLEAN_FIT, abs=5e-5)


def test_one_column_proves_the_order_of_another():
    assert fitted("dates_one_column_ambiguous.csv") == pytest.approx([-0.3604, 0.0478], abs=5e-5)
    assert read("03/04/21", others=["04-25-2021"]).tolist() == days("2021-03-04")


def test_digits_run_together():
    with collect_warnings() as doubts:
        assert fitted("dates_yyyymmdd.csv") == pytest.approx(CLEAN_FIT, abs=5e-5)
    assert "dates='ymd' to agree, or numbers=['entry']" in str(doubts[0])
    assert fitted("dates_yyyymmdd.csv", dates="ymd") == pytest.approx(CLEAN_FIT, abs=5e-5)
    assert read("20210403", numbers="day").tolist() == [20210403]
    assert read("3042021", "25042021", dates="dmy").tolist() == days("2021-04-03", "2021-04-25")
    assert read("210403", dates={"day": "ymd"}).tolist() == days("2021-04-03")


@pytest.mark.parametrize(
    "cells",
    [("210403", "210425"), ("12345678", "20210403"), ("1.2.10", "1.3.11"), ("May", "June")],
)
def test_other_things_are_not_dates(cells):
    assert read(*cells, dates="dmy").dtype.kind != "M"


SPELLINGS = [
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%m-%Y", "%Y/%m/%d"),
    *("%d%b%Y", "%d%b%y", "%d %B %Y", "%b %d, %Y", "%A, %B %d, %Y", "%Y-%b-%d", "%Y.%m.%d"),
    *("%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d%b%y:%H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ"),
    *("%Y-%m-%d %H:%M:%S UTC", "%Y-%m-%dT%H:%M:%S+00:00", "%d.%m.%Y, %H:%M", "%Y年%m月%d日"),
]


@pytest.mark.parametrize("form", SPELLINGS)
def test_random_dates_come_back(form):
    rng = np.random.default_rng(SPELLINGS.index(form))
    minutes = rng.integers(6 * 365 * 1440, size=30)
    truth = pd.Timestamp(int(rng.integers(1935, 2015)), 1, 1) + pd.to_timedelta(minutes, "min")
    truth = truth if "%M" in form else truth.normalize()
    assert read(*truth.strftime(form)).tolist() == truth.tolist()


def test_zones_languages_and_gaps():
    assert read("2021-03-28T03:30+02:00", "NA")[0] == pd.Timestamp("2021-03-28 01:30")
    cells = "3. März 2021", "1er août 2021", "5 de enero de 2021", "2021-04-03"
    assert read(*cells).tolist() == days("2021-03-03", "2021-08-01", "2021-01-05", "2021-04-03")


def test_the_century():
    assert read("25/04/24", "13/01/38", "14/01/55").dt.year.tolist() == [1924, 1938, 1955]
    with pytest.warns(CoxnbWarning, match="two-digit years.*write the years in full"):
        read(*(f"25/04/{year:02}" for year in range(0, 100, 3)))


@pytest.mark.parametrize(
    ("cells", "doubt", "order", "first"),
    [
        (["03/04/21", "05/06/22"], "dates='dmy' or dates='mdy'", "mdy", "2021-03-04"),
        (["21/04/25", "20/07/08", "21/01/14"], "year may come first", "ymd", "2021-04-25"),
        (["25/04/2021", "2021-04-03", "2021-04-04"], r"\(line 2\) differs", "dmy", "2021-04-25"),
    ],
)
def test_a_doubt_is_settled_as_the_message_says(cells, doubt, order, first):
    with pytest.warns(CoxnbWarning, match=doubt) as caught:
        assert read(*cells).tolist() == cells
    assert f"dates={order!r}" in str(caught[0].message)
    assert read(*cells, dates=order)[0] == pd.Timestamp(first)


def test_columns_in_opposite_orders():
    with pytest.warns(CoxnbWarning, match=r"dates=\{'day': 'dmy', 'other': 'mdy'\}"):
        assert read("25/04/2021", others=["04/26/2021"])[0].day == 25
    assert read("25/04/2021", others=["04/26/2021"], dates={"day": "dmy", "other": "mdy"})[0].day


def test_one_slip_does_not_turn_a_column():
    firsts = [f"01/{month:02}/2020" for month in range(1, 13)]
    with pytest.warns(CoxnbWarning, match=r"'01/13/2020' \(line 14\)"):
        assert read(*firsts, "01/13/2020", others=["25/04/2021"] * 13).dtype.kind != "M"


@pytest.mark.parametrize(
    ("name", "cell", "options"),
    [
        ("date_one_impossible.csv", "'2021-02-30' \\(line 7\\)", {"missing": "2021-02-30"}),
        ("date_one_word.csv", "'ongoing' \\(line 7\\)", {"missing": "ongoing"}),
        ("date_one_text.xlsx", "'13/04/2021' \\(row 7\\)", {"dates": "dmy"}),
    ],
)
def test_one_bad_cell_is_named(name, cell, options):
    with pytest.warns(CoxnbWarning, match=cell):
        assert read_table(FAULTS / name)["exit"].dtype.kind != "M"
    assert read_table(FAULTS / name, **options)["exit"].dtype.kind == "M"


def test_a_serial_number_among_dates():
    with pytest.warns(CoxnbWarning, match=r"'41203' \(line 4\)"):
        assert read("25/04/2021", "26/04/2021", "41203", dates="dmy").dtype.kind != "M"


def test_a_code_for_no_date():
    with pytest.warns(CoxnbWarning, match=r"unlikely year in '9999-12-31' \(line 3\)"):
        read("2021-04-03", "9999-12-31")
    assert read("2021-04-03", "9999-12-31", missing="9999-12-31").isna().tolist() == [False, True]


def test_formats_and_stored_times():
    assert read("03|04|2021", dates="%d|%m|%Y", sep=",").tolist() == days("2021-04-03")
    noon = datetime.datetime(2021, 4, 3, 12)
    assert read_table(workbook([["day", "n"], [noon, 1]]))["day"][0] == noon


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dates": "day"}, "dates='dmy'"),
        ({"dates": True}, "dates='dmy'"),
        ({"dates": "%Q"}, "not a format"),
        ({"dates": {"dya": "dmy"}}, "Did you mean 'day'"),
        ({"dates": {"day": "mdy"}}, r"'25/04/2021' \(line 2\)"),
        ({"dates": {"day": "dmy"}, "text": "day"}, "both text= and dates="),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        read("25/04/2021", **options)
