"""Reading xlsx workbooks."""

import datetime
import io
import struct
import warnings
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_files import QUICK, ROWS, check, table_or_input_error, workbook

from coxnb import InputError, read_table, write_table


def repacked(data, old, new):
    """The workbook with a piece of its XML replaced."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(file, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new), zipfile.ZIP_DEFLATED)
    return file.getvalue()


def test_workbooks():
    check(read_table(workbook()))
    check(read_table(workbook([["The ABC trial"], [], *([None, *row] for row in ROWS)])))
    check(read_table(workbook([["#N/A" if c is None else f"{c} " for c in row] for row in ROWS])))
    check(read_table(repacked(workbook(), b'ref="A1:E5"', b'ref="A1:B2"')))


def test_stored_numbers_and_typed_decimal_commas_mix():
    rows = [["x", "y"], [1.234, 1], ["2,5", 2]]
    assert read_table(workbook(rows))["x"].tolist() == [1.234, 2.5]


def test_what_cells_show():
    def change(book):
        book.active["A2"].number_format = "000"
        book.active.merge_cells("B2:B3")

    day, span = datetime.datetime(2021, 4, 3), datetime.timedelta(hours=36)
    rows = [list("abcde"), [7, "Oslo", day, span, True], [7, None, day, span, False]]
    table = read_table(workbook(rows, change))
    assert table.to_numpy().tolist() == [
        ["007", "Oslo", day, 1.5, True],
        ["7", "Oslo", day, 1.5, False],
    ]


def test_excels_escapes(tmp_path):
    faults = Path(__file__).parent / "faults"
    assert read_table(faults / "x000D.xlsx").equals(read_table(faults / "clean.csv"))
    frame = pd.DataFrame({"label": ["a_x000D_b", "c"], "n": [1, 2]})
    write_table(frame, tmp_path / "labels.xlsx")
    assert read_table(tmp_path / "labels.xlsx").equals(frame)


def test_decorations_raise_no_warning():
    extension = b'<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst>'
    footer = b"<headerFooter><oddFooter>no codes</oddFooter></headerFooter>"
    data = repacked(workbook(), b"</worksheet>", footer + extension + b"</worksheet>")
    with warnings.catch_warnings(action="error"):
        check(read_table(repacked(data, b"<cellStyle ", b"<lost ")))


def test_formulas_need_their_values():
    data = workbook([["x", "y"], [1, "=A2+1"]])
    with pytest.raises(InputError, match="B2 has never been calculated"):
        read_table(data)
    assert read_table(repacked(data, b"</f>", b"</f><v>2</v>"))["y"].tolist() == [2]


def test_choosing_a_sheet():
    def add(book):
        book.create_sheet("Notes", 0).append(["See the next sheet."])

    def add_table(book):
        book.copy_worksheet(book.active).delete_rows(2)

    check(read_table(workbook(change=add)))
    data = workbook(change=add_table)
    with pytest.raises(InputError, match=r"'Sheet', 'Sheet Copy'.*sheet="):
        read_table(data)
    check(read_table(data, sheet="Sheet"))
    assert len(read_table(data, sheet=2)) == 3
    with pytest.raises(InputError, match="Did you mean 'Sheet'"):
        read_table(data, sheet="shet")


def test_a_small_workbook_that_spans_a_vast_sheet():
    far = b"".join(b'<row r="%d"><c r="XFD%d"/></row>' % (i, i) for i in range(6, 2000))
    with pytest.raises(InputError, match="nearly all blank"):
        read_table(repacked(WORKBOOK, b"</sheetData>", far + b"</sheetData>"))


def test_zip_bombs():
    bomb = repacked(workbook(), b"<sheetData>", b"<sheetData>" + b" " * 2**24)
    with pytest.raises(InputError, match="unpacks to 16 MiB"):
        read_table(bomb)
    size = max(part.file_size for part in zipfile.ZipFile(io.BytesIO(bomb)).infolist())
    with pytest.raises(InputError, match="damaged"):
        read_table(bomb.replace(struct.pack("<I", size), struct.pack("<I", 1000)))
    with pytest.raises(InputError, match="damaged"):
        read_table(repacked(workbook(), b'<row r="5"', b'<row r="4000000000"'), sheet=1)


WORKBOOK = workbook()


@settings(QUICK, max_examples=40)
@given(
    st.sampled_from([b"<v>306</v>", b'r="C2"', b't="n"', b"rich", b"<sheetData>", b'"visible"']),
    st.sampled_from([b"", b"<v>nan</v>", b"<v>1e999</v>", b'r="XFD9"', b't="b"', b't="d"', b"<"]),
)
def test_any_damage_to_a_workbook(old, new):
    table_or_input_error(repacked(WORKBOOK, old, new))
