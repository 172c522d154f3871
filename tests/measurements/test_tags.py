import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from gridmargin.cli.main import main
from gridmargin.common.errors import InputError
from gridmargin.estimation.measurements.states import read_states
from gridmargin.estimation.measurements.tags import Tag, TagList, read_tags
from support.studies import own_inputs, write_study
from support.tables import lines

HEADER = "tag,measurement,sign,unit,base_kv"
TAGS = pd.DataFrame(
    [
        ["A.KV", "vm:1", 1, "kV", 13.8],
        ["A.KW", "p:1", -1, "kW", None],
        ["1007", "q:1", None, None, None],
    ],
    columns=HEADER.split(","),
)


def workbook():
    TAGS.to_excel(book := io.BytesIO(), index=False, startrow=2)
    return book.getvalue()


SAME = {
    "csv": lambda: TAGS.to_csv(index=False).encode(),
    "german": lambda: TAGS.to_csv(sep=";", decimal=",").upper().encode("utf-16"),
    "loose": lambda: (
        b"Our tags\n\n"
        + TAGS.assign(note="x")
        .iloc[:, ::-1]
        .to_csv(sep="\t", header=["Note", "Base kV", "Units", "Sign", "Measurement", "Tag name"])
        .encode()
    ),
    "xlsx": workbook,
    "json": lambda: TAGS.to_json(orient="records").encode(),
}


@pytest.mark.parametrize("variant", SAME)
def test_a_list_reads_the_same_however_it_is_saved_and_stored(variant):
    tags = read_tags(SAME[variant](), "tags")
    assert tags.tags == (
        Tag("A.KV", "vm:1", 1 / 13.8),
        Tag("A.KW", "p:1", -0.001),
        Tag("1007", "q:1"),
    )
    assert TagList.from_json(json.loads(json.dumps(tags.to_json()))) == tags


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["A,volts 1,,,"], "row 2, column 'measurement': 'volts 1' is not a measurement"),
        (["A,p:1,2,,"], "a sign is 1 or -1"),
        (["A,p:1,,kV,"], "p:1 cannot be in 'kV'"),
        (["A,vm:1,,kV,"], "needs the bus's base voltage"),
        (["A,vm:1,,kV,high"], "'high' is not a number"),
        (["A,p:1,,,", "a,p:2,,,"], "'a' is already in row 2"),
        ([",p:1,,,"], "no row with both"),
    ],
)
def test_refusals(rows, cause):
    with pytest.raises(InputError, match=cause):
        read_tags(lines(HEADER, rows).encode(), "tags.csv")


def test_several_tags_give_one_measurement_each_with_its_accuracy():
    content = b"tag,measurement,unit,sd\nA,vm:KIR  P3,kV,0.63\nB,vm:KIR  P3,pu,\n"
    tags = read_tags(content, "tags", base_kv={"KIR  P3": 63})
    assert [tag.sd for tag in tags.tags] == [pytest.approx(0.01), None]
    assert TagList.from_json(json.loads(json.dumps(tags.to_json()))) == tags
    states = read_states(b"time,A,B\n2026-12-25 10:00,63,1.5\n", "states", "UTC", tags=tags)
    assert (states.columns, states.cells.tolist()) == (("vm:KIR  P3",) * 2, [[1, 1.5]])


@pytest.mark.parametrize(
    ("row", "cause"),
    [("A,p:1,0", "must be above 0"), ("A,tap:1,1", "is for meters"), ("A,p:1,low", "not a number")],
)
def test_an_impossible_accuracy_is_refused(row, cause):
    with pytest.raises(InputError, match=f"row 2.*{cause}"):
        read_tags(lines("tag,measurement,sd", [row]).encode(), "tags.csv")


def test_a_branch_is_out_if_either_breaker_is_open():
    tags = read_tags(lines(HEADER, ["CB1,status:1-2,1,,", "CB2,status:1-2,-1,,"]).encode(), "tags")
    cells = ["1,0", "0,0", "1,1", "CLOSED,CLOSED", "CLOSED,OPEN", "1,TRUE", "Bad,0"]
    rows = [f"2026-12-25 10:0{minute},{pair}" for minute, pair in enumerate(cells)]
    states = read_states(lines("time,CB1,cb2", rows).encode(), "states", "UTC", tags=tags)
    np.testing.assert_array_equal(states.cells, np.transpose([[1, 0, 0, 1, 0, 0, 1]]))


def test_the_list_that_check_prints_is_read_once_it_is_filled_in(tmp_path):
    keys = {"measurements": {"tags": "tags.csv"}}
    printed = (
        CliRunner().invoke(main, ["check", write_study(tmp_path, **keys), "--tag-list"]).stdout
    )
    filled = printed.replace(",vm:7,1,kV,230", "V7,vm:7,1,kV,").replace(
        ",unit:gen 2#2", "G,unit:Gen_2#2"
    )
    inputs = own_inputs(tmp_path, {"load": {"total": 200}, "tags": filled}, **keys)
    assert inputs.tags.tags == (Tag("V7", "vm:7", 1 / 230), Tag("G", "unit:gen 2#2"))
    with pytest.raises(InputError, match=r"tags.csv, row 2.*has no branch 1-8"):
        own_inputs(tmp_path, {"load": {"total": 200}, "tags": f"{HEADER}\nF,flow:1-8"}, **keys)


def test_a_misspelt_tag_is_named():
    tags = read_tags(b"tag,measurement\nA,p:1\nCB,status:1-2\n", "tags")
    states = read_states(b"time,A,CB_\n2026-12-25 10:00,5,0\n", "states", "UTC", tags=tags)
    [warning] = states.warnings
    assert warning.startswith("states: has nothing for 'CB', and the tag list lacks 'CB_'. Check")
