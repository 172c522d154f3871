import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmargin.common.errors import InputError
from support.tables import lines, read_table

STYLES = [("", "."), (",", "."), ("'", "."), (" ", "."), ("", ","), (".", ","), ("\xa0", ",")]


def table_of(cells, separator=";", **settings):
    rows = [f'{hour:02}:00{separator}"{cell}"{separator}0' for hour, cell in enumerate(cells)]
    return read_table(lines(separator.join(["time", "a", "b"]), rows), **settings)


def spelt(value, digits, style):
    return f"{value:,.{digits}f}".translate({ord(","): style[0], ord("."): style[1]})


@given(
    values=st.lists(st.floats(-1e7, 1e7) | st.floats(-2e3, 2e3), min_size=1, max_size=6),
    digits=st.integers(0, 5),
    style=st.sampled_from(STYLES),
    separator=st.sampled_from(";\t"),
)
def test_a_number_is_read_right_or_the_setting_is_asked_for(values, digits, style, separator):
    cells = [spelt(value, digits, style) for value in values]
    try:
        table = table_of(cells, separator)
    except InputError as error:
        assert digits in (0, 3)
        assert "Set `decimal" in str(error)
        table = table_of(cells, separator, decimal=style[1])
    assert table.values[:, 0].tolist() == [float(f"{value:.{digits}f}") for value in values]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6))
def test_pythons_own_spelling_is_read_exactly(values):
    assert table_of(map(repr, values), ",").values[:, 0].tolist() == values


@given(st.text("0123456789.,-+e '()x", max_size=9))
def test_any_cell_is_a_finite_number_or_a_gap_or_a_fault(cell):
    table = table_of(["1.5", "2.5", "3.5", cell])
    is_gap = not cell.strip().strip("-")
    assert np.isfinite(table.values[3, 0]) + bool(table.faults) == 1 or is_gap
    assert table.values[:3, 0].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("−5.5", -5.5),
        ("(5.5)", -5.5),
        ("5.5-", -5.5),
        ("5.5 MW", 5.5),
        ("1E3", 1e3),
        ("５．５", 5.5),
    ],
)
def test_accountants_and_typesetters_spellings(cell, value):
    assert table_of(["1.5", "2.5", cell]).values[2, 0] == value


@pytest.mark.parametrize("cell", ["", "-", "N/A", "n/e", "NaN", "null", "#N/A", "#DIV/0!"])
def test_a_gap_is_no_fault_and_no_zero(cell):
    table = table_of(["1.5", cell])
    assert np.isnan(table.values[1, 0])
    assert table.faults == []


@pytest.mark.parametrize("cell", ["inf", "1e999", "1,5", "1.2.3", "12,34.5", "5 kW", "50%", "0x10"])
def test_anything_else_is_a_fault_with_its_place(cell):
    (fault,) = table_of(["1.5", "2.5", "3.5", cell]).faults
    assert fault.describe(fault.rows[0]).startswith(
        f"table.csv, row 5, column 'a': '{cell}' is not"
    )


def test_one_plain_number_settles_the_others():
    assert table_of(["1.234", "2,5"]).values[:, 0].tolist() == [1234, 2.5]
    assert table_of(["1.234", "2.5"]).values[:, 0].tolist() == [1.234, 2.5]
