"""Historians' headings and time columns. Each expected.json says what its case stands for."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest

from gridmargin.common.errors import InputError
from gridmargin.estimation.measurements.states import read_states
from gridmargin.estimation.measurements.tags import read_tags
from gridmargin.online import Assessor
from gridmargin.tables import parse_table_settings
from support import ROOT

CASES = sorted((Path(__file__).parent / "faults").iterdir())
TAGS = read_tags(b"tag,measurement\nS1.KV,vm:1\nS1.MW,p:1\nT1.POS,tap:T1\n", "tags")
NAMES, DESCRIPTIONS = "S1.KV,S1.MW,T1.POS", "345 kV bus,Net load,Tap position"
UNITS, COUNTS = "pu,MW,step", "2,2,1"
ROWS = ["2026-03-02 08:30:00,1.03,150,4", "2026-03-02 08:45:00,1.02,151,"]
SECONDS, CELLS = [1772440200, 1772441100], [[1.03, 150, 4], [1.02, 151, 4]]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_an_export_is_assessed(case):
    expected = json.loads((case / "expected.json").read_text())
    [(flow_mw, tolerance)] = expected["expect"].values()
    assessor = Assessor(ROOT / expected["store"])
    [answer] = assessor.assess(case / "states.csv", tags=case / "tags.csv", latest=True)
    assert answer.now["import"].flow_mw == pytest.approx(flow_mw, abs=tolerance)


def as_workbook(lines):
    pd.DataFrame([line.split(",") for line in lines]).to_excel(
        book := io.BytesIO(), header=False, index=False
    )
    return book.getvalue()


@pytest.mark.parametrize("save", [lambda lines: "\n".join(lines).encode(), as_workbook])
@pytest.mark.parametrize("corner", ["", "Timestamp"])
@pytest.mark.parametrize(
    "beneath",
    [
        [f",{DESCRIPTIONS}"],
        [f",{UNITS}"],
        [",kV,MW,-"],
        [f"Units,{UNITS}"],
        [f",{COUNTS}"],
        [",2,2,2"],
        [f"Number of Values:,{COUNTS}"],
        [f"Description,{DESCRIPTIONS}", f"Unit,{UNITS}", f"Count,{COUNTS}"],
        [f",{COUNTS}", f",{DESCRIPTIONS}", f",{UNITS}"],
    ],
    ids=" / ".join,
)
def test_rows_beneath_the_tags_are_passed_over(save, corner, beneath):
    table = read_states(save([f"{corner},{NAMES}", *beneath, *ROWS]), "states", "UTC", tags=TAGS)
    assert (table.seconds.tolist(), table.cells.tolist()) == (SECONDS, CELLS)


def test_a_first_row_of_values_with_no_time_is_still_refused():
    content = "\n".join([f"time,{NAMES}", ",1.01,149,4", *ROWS]).encode()
    with pytest.raises(InputError, match="row 2, column 'time'"):
        read_states(content, "states", "UTC", tags=TAGS)


@pytest.mark.parametrize("zeros", ["", "000", "000000", "000000000"])
@pytest.mark.parametrize(
    ("header", "settings"),
    [("t_stamp", []), ("epoch_ms", []), ("", []), ("t", []), ("when", ["time_column=when"])],
)
def test_unix_times_are_read_under_any_header(header, settings, zeros):
    rows = [f"{second}{zeros}{row[19:]}" for second, row in zip(SECONDS, ROWS, strict=True)]
    content = "\n".join([f"{header},{NAMES}", *rows]).encode()
    table = read_states(content, "states", "Asia/Tokyo", parse_table_settings(settings), TAGS)
    assert (table.seconds.tolist(), table.cells.tolist()) == (SECONDS, CELLS)
