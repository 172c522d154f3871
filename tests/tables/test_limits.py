"""Past a limit, a file is refused before it is unpacked or parsed."""

import io
import os

import openpyxl
import pandas as pd
import pytest

from gridmargin.common.errors import InputError
from gridmargin.tables import Sources, limits
from gridmargin.tables.intervals import whole_history
from support.tables import lines, read_table


def test_a_year_of_five_minute_data_for_2000_units_is_within_them_and_ten_years_are_not():
    rows, units = 366 * 288, 2000
    limits.refuse_table(rows, units + 4, "wide")
    limits.refuse_table(rows * units, 3, "long")
    with pytest.raises(InputError, match="wide: has more than 750,000,000 cells"):
        limits.refuse_table(10 * rows, units + 4, "wide")
    with pytest.raises(InputError, match="long: has more than 250,000,000 rows"):
        limits.refuse_table(10 * rows * units, 3, "long")


def test_too_many_bytes(tmp_path):
    (path := tmp_path / "sparse.csv").touch()
    os.truncate(path, limits.MOST_BYTES + 1)
    with pytest.raises(InputError, match="more than 4,294,967,296 bytes"):
        Sources().read(str(path))


def test_too_many_columns():
    with pytest.raises(InputError, match="more than 50,000 columns"):
        read_table("time" + ",a" * 60_000 + "\n00:00" + ",1" * 60_000)


def test_too_many_cells():
    header = ",".join(["time", *(f"u{n}" for n in range(2000))])
    with pytest.raises(InputError, match="more than 750,000,000 cells"):
        read_table(lines(header, ["00:00" + ",1" * 2000] + ["00:00"] * 400_000))


def test_too_many_rows_in_parquet(monkeypatch):
    monkeypatch.setattr(limits, "MOST_ROWS", 10)
    with pytest.raises(InputError, match="more than 10 rows"):
        read_table(pd.DataFrame({"time": "00:00", "a": range(11)}).to_parquet())


def test_a_workbook_with_one_far_cell():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active["XFD1048576"] = "time", 1
    book.save(buffer)
    with pytest.raises(InputError, match="more than 25,000,000 cells"):
        read_table(buffer.getvalue())


def test_a_history_with_a_mistyped_century():
    rows = ["2021-07-18 00:00,1", "2021-07-18 01:00,1", "2121-07-18 02:00,1"]
    with pytest.raises(InputError, match="rows 2 and 4 are more than 30 years apart"):
        whole_history(read_table(lines("time,a", rows)), [])
