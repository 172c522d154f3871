"""The short cut may decline any table, but must never read one differently."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridmargin.estimation.measurements.plain_table import read_plain
from gridmargin.estimation.measurements.states import read_states

RECORDS = [
    {"time": "2026-11-01T01:45:00-04:00", "vm:1": 1.032, "p:7": -250, "flow:1-2#2": 1.5e-7},
    {"time": "2026-11-01 06:00:00Z", "vm:1": 1.031, "p:7": -251.25, "flow:1-2#2": 40.125},
]
LINES = [",".join(RECORDS[0]), *(",".join(map(str, record.values())) for record in RECORDS)]
TABLES = ["\n".join(LINES), "\r\n".join([*LINES, ""]), json.dumps(RECORDS)]


def assert_same(plain, content):
    seconds, columns, cells = plain
    general = read_states(content, "the table", "Asia/Tokyo")
    assert seconds.tolist() == general.seconds.tolist()
    assert list(columns) == list(general.columns)
    np.testing.assert_array_equal(cells, general.cells)


@pytest.mark.parametrize("table", TABLES)
def test_what_programs_send_takes_the_short_cut(table):
    assert_same(read_plain(table.encode()), table.encode())


@settings(max_examples=600)
@given(st.sampled_from(TABLES), st.data())
def test_a_table_with_a_typo_is_declined_or_read_alike(table, data):
    at, cut = data.draw(st.integers(0, len(table))), data.draw(st.integers(0, 3))
    typo = data.draw(st.text('019.,;:-+_#eETZp"[]{}@ \n\r', max_size=2))
    content = (table[:at] + typo + table[at + cut :]).encode()
    if plain := read_plain(content):
        assert_same(plain, content)


def test_a_window_of_a_large_grid_takes_the_short_cut():
    header = ",".join(["time", *(f"p:{bus}" for bus in range(6000))])
    rows = [f"2026-06-01T0{hour}:00:00Z" + ",123.45678" * 6000 for hour in range(8)]
    assert read_plain("\n".join([header, *rows]).encode())[2].shape == (8, 6000)
