import io
import json
import re
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from gridmargin.cli.main import main
from gridmargin.common.errors import InputError
from gridmargin.study.inputs import load_inputs
from support.studies import DAY, hourly, own_inputs, write_study

LOAD = {"total": 200}
HEADER = "element,start,end\n"


def planned(folder, outages, **keys):
    return own_inputs(folder, {"load": LOAD, "outages": outages}, **keys)


def hours_out(on):
    out = np.flatnonzero(~on)
    return out[0] / 4, (out[-1] + 1) / 4


def test_branches_and_units_are_out_in_the_intervals_that_they_touch(tmp_path):
    rows = "7-1,2021-07-18 08:05,2021-07-18 12:00\nunit gen 2#2,2021-07-17 22:00,2021-07-18 03:00\n"
    inputs = planned(tmp_path, HEADER + rows + "1-2,2021-07-19 00:00,2021-07-20 00:00\n")
    points = inputs.points
    assert [outage.element for outage in inputs.outages] == ["unit gen 2#2", "7-1"]
    assert hours_out(points.branch_on[:, 2]) == (8, 12)
    assert points.branch_on[:, [0, 1, 3]].all()
    assert hours_out(points.unit_on[:, 2]) == (0, 3)
    np.testing.assert_allclose(points.unit_mw[[0, 12]], [[125, 75, 0], [100, 60, 40]], atol=0.01)
    assert inputs.warnings == []


def test_an_empty_plan_takes_nothing_out(tmp_path):
    inputs = planned(tmp_path, HEADER)
    assert (inputs.outages, inputs.points.branch_on) == ([], None)


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("Element;Start;End;Reason\nline 1 – 7;18.07.2021 08:00;18.07.2021 12:00;paint\n", (8, 12)),
        ("Plan\n\nEnd\tEquipment\tStart\n7/18/2021 12:00 PM\t1-7\t7/18/2021 8:00 AM\n", (8, 12)),
        ("element,start (UTC),end (UTC)\n1-7,2021-07-18 06:00,2021-07-18 10:00\n", (8, 12)),
        (HEADER + "1-7,2021-07-18T06:00Z,2021-07-18T12:00+02:00\n,,\n", (8, 12)),
        (HEADER + "1-7,2021-07-18 08:00,\n", (8, 24)),
        (HEADER + "1-7,2021-07-18 08:00,2021-07-18 24:00\n", (8, 24)),
        (HEADER + "1-7,2021-07-16,2021-07-18\n", (0, 24)),
    ],
)
def test_spellings(tmp_path, text, hours):
    inputs = planned(tmp_path, text, timezone="Europe/Berlin")
    assert hours_out(inputs.points.branch_on[:, 2]) == hours


def test_a_workbook_keeps_its_midnights(tmp_path):
    study = write_study(tmp_path, {"load": LOAD, "outages": HEADER})
    day = lambda number, hour=0: datetime(2021, 7, number, hour)  # noqa: E731
    rows = [["1-2", day(17), day(18)], ["1-7", day(18), day(18, 6)]]
    pd.DataFrame(rows, columns=["element", "start", "end"]).to_excel(book := io.BytesIO())
    (tmp_path / "outages.csv").write_bytes(book.getvalue())
    assert [outage.element for outage in load_inputs(study, DAY).outages] == ["1-7"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1-9,2021-07-18 08:00,\n", "row 2, column 'element'.*no branch 1-9"),
        (HEADER + "gen 9,2021-07-18 08:00,\n", "'gen 9' matches no unit or branch"),
        (HEADER + "07-Jan,2021-07-18 08:00,\n", "is a date, which a spreadsheet makes"),
        (HEADER + "1-7,2021-07-18 08:00,2021-07-18 07:00\n", "row 2: the end.* is not after"),
        (HEADER + "1-7,2021-07-18 08:00,soon\n", "row 2.*'soon' is not a date"),
        ("element,start\n1-7,2021-07-18 08:00\n", "'element', 'start', 'end'"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        planned(tmp_path, text)


def test_a_unit_that_is_scheduled_during_its_outage_is_off(tmp_path):
    generation = {"gen 1": 130, "gen 2": 60, "gen 2#2": 10}
    outages = HEADER + "gen 2#2,2021-07-18 01:00,2021-07-18 02:00\n"
    inputs = own_inputs(tmp_path, {"load": LOAD, "generation": generation, "outages": outages})
    assert inputs.points.unit_mw[3:9, 2].tolist() == [10, 0, 0, 0, 0, 10]
    assert "during a planned outage, first at 01:00" in inputs.warnings[0]


def test_units_with_a_history_of_redispatch_keep_their_role_and_schedule(tmp_path):
    tables = {"load": LOAD, "planned": hourly({"gen 2": 10}), "ran": hourly({"Gen 2": 20})}
    history = {"generation": {"forecast": "planned.csv", "actual": "ran.csv"}}
    inputs = own_inputs(tmp_path, tables, uncertainty=history)
    assert inputs.history["generation"].actual["gen 2"].iloc[0] == 20
    assert inputs.roles.dispatchable.all()
    assert inputs.points.unit_mw[0, 1] == pytest.approx(60, abs=0.01)


def test_check_lists_them_and_the_flow_goes_round(tmp_path):
    study = write_study(
        tmp_path,
        {"load": LOAD, "outages": HEADER + "1-7,2021-07-18 08:00,\n"},
        flowgates={"tie": {"branches": ["2-7"]}},
    )
    command = ["check", study, "--date", str(DAY)]
    assert re.search(r"1-7 +2021-07-18 08:00 +-", CliRunner().invoke(main, command).stdout)
    report = json.loads(CliRunner().invoke(main, [*command, "--json"]).stdout)
    assert report["outages"] == [
        {"element": "1-7", "start": "2021-07-18T08:00:00+00:00", "end": None}
    ]
    flow = report["flowgates"]["tie"]["flow_mw"]
    assert flow[31] < 100
    assert flow[32] == pytest.approx(150 - 10, abs=0.01)  # all that the DC link does not bring


@pytest.mark.parametrize(
    ("element", "words"), [("7-8", "cut off bus 8"), ("gen 1", "is the slack")]
)
def test_an_outage_that_the_power_flow_cannot_take_as_it_is(tmp_path, element, words):
    assert words in planned(tmp_path, f"{HEADER}{element},2021-07-18 08:00,\n").warnings[0]
