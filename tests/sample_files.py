"""One small table, and the means to write it as text or as a workbook."""

import io
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from hypothesis import settings
from openpyxl import Workbook

from coxnb import CoxnbWarning, InputError, read_table

ROWS = [
    ["ward", "centre", "dose", "time", "status"],
    ["007", "Zürich", 1250.5, 306, 1],
    ["7", "Zürich", None, 455, 0],
    ["7", "São Paulo", -12.75, 1010, 1],
    ["12", None, 0.125, 210, 1],
]
EXPECTED = pd.DataFrame(
    {
        "ward": ["007", "7", "7", "12"],
        "centre": ["Zürich", "Zürich", "São Paulo", np.nan],
        "dose": [1250.5, np.nan, -12.75, 0.125],
        "time": [306, 455, 1010, 210],
        "status": [1, 0, 1, 1],
    }
)


def workbook(rows=ROWS, change=None):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    if change:
        change(book)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def check(table):
    pd.testing.assert_frame_equal(table, EXPECTED, check_exact=True)


def table_or_input_error(data):
    with warnings.catch_warnings(), suppress(InputError):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", CoxnbWarning)
        table = read_table(data)
        assert table.size > 0 and table.columns.is_unique


QUICK = settings(derandomize=True, database=None, deadline=None, max_examples=200)
