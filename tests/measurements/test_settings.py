"""Taps, switches, shunts, ratings and the other meters reach the table on every route."""

import numpy as np
import pandas as pd
import pytest

from gridmargin.common.columns import SETTING_PREFIXES
from gridmargin.common.errors import InputError
from gridmargin.estimation.measurements import recent
from gridmargin.estimation.measurements.states import StateTable, write_csv
from gridmargin.estimation.measurements.tags import read_tags
from support.tables import lines

TIMES = pd.date_range("2026-12-25 10:00", periods=3, freq="15min", tz="UTC", name="time")
STANDARD = [
    *(f"{kind}:KIR  L31VELAR@2" for kind in ("flow", "qflow", "current", "vm")),
    *(f"{kind}:B.ROC 1" for kind in ("load", "qload", "qunit")),
    *(prefix + "GEN.PL64GENIS" for prefix in SETTING_PREFIXES),
    "switch:12_3",
]
REPAIRED = {
    "Status:6 7": "status:6-7",
    "TAP: 2_30": "tap:2-30",
    "QFlow:1–2 # 2": "qflow:1-2#2",
    "Emergency rating:1 2": "emergency_rating:1-2",
}


def long_csv(frame):
    return frame.stack().rename_axis(["time", "tag"]).rename("value").to_csv().encode()


def read(states, tags=None):
    return StateTable.read(states, "states", None, "UTC", tags)


def merged(*contents, tags=None):
    """As the service would give the states of these posts."""
    posts = [recent.Post.read(each, "post", "UTC", None, tags, as_table=True) for each in contents]
    meters = {number: tag for post in posts for number, tag in post.meters.items()}
    readings = recent.as_timed(meters, np.concatenate([post.stored for post in posts]))
    times = np.concatenate([post.times for post in posts])
    return recent.states_at(readings, times, times, 0, 0, None)


ROUTES = {
    "frame": read,
    "plain": lambda frame: read(write_csv(frame)),
    "file": lambda frame: read(frame.to_csv(sep=";").encode()),
    "long": lambda frame: read(long_csv(frame)),
    "parquet": lambda frame: read(frame.to_parquet()),
    "service": lambda frame: merged(write_csv(frame)),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("names", [dict(zip(STANDARD, STANDARD, strict=True)), REPAIRED])
def test_every_known_column_reaches_the_table(route, names):
    table = ROUTES[route](pd.DataFrame(1.0, TIMES, list(names)))
    assert table.columns == tuple(names.values())
    assert table.cells.tolist() == [[1] * len(names)] * 3


@pytest.mark.parametrize("route", ROUTES)
def test_settings_are_held_through_blank_cells_and_meters_are_not(route):
    settings = {prefix + "A": [1, np.nan, np.nan] for prefix in SETTING_PREFIXES}
    table = ROUTES[route](
        pd.DataFrame({"p:1": [5, 6, 7], "p:2": [1, np.nan, 3], **settings}, TIMES)
    )
    assert (table.values(list(settings)) == 1).all()
    assert table.held[:, 2:].all(axis=1).tolist() == [False, True, True]
    assert np.isnan(table.cells[1, 1]) == (route != "long")


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("column", ["status:1-2", "switch:coupler"])
def test_a_switch_is_open_or_closed(route, column):
    with pytest.raises(InputError, match="is 2, but a status is 1 or CLOSED"):
        ROUTES[route](pd.DataFrame({"p:1": 5.0, column: [1, 2.0, 0]}, TIMES))


def test_a_column_beside_a_long_table_is_refused():
    rows = ["p:1,2026-12-25 10:00,5,3", "p:2,2026-12-25 10:00,6,3"]
    with pytest.raises(InputError, match="cannot also have a column for 'tap:T1'"):
        read(lines("tag,time,value,tap:T1", rows).encode())


def test_a_posted_setting_is_held_under_any_name():
    tags = read_tags(b"tag,measurement\nT1.POS,tap:T1\n", "tags")
    rows = "T1.POS,@07:00,2", "p:1,@10:00,5", "Tap:t1,@10:10,4", "p:1,@10:15,6"
    posts = (lines("tag,time,value", [row.replace("@", "2026-12-25 ")]).encode() for row in rows)
    table = merged(*posts, tags=tags)
    assert table.values(["p:1", "tap:T1"])[1:].tolist() == [[5, 2], [5, 4], [6, 4]]


def test_a_tag_list_converts_amperes_and_inverts_a_switch():
    rows = ["R1,rating:1-2,,A,400", "R2,emergency_rating:line 7,,kA,", "S,switch:C,-1,,"]
    content = lines("tag,measurement,sign,unit,base_kv", rows).encode()
    tags = read_tags(content, "tags", base_kv={"Line 7": 225})
    states = ["2026-12-25 10:00,1000,2,1", "2026-12-25 10:15,1000,2,CLOSED"]
    table = read(lines("time,R1,R2,S", states).encode(), tags)
    np.testing.assert_allclose(table.cells, [[692.82, 779.42, 0], [692.82, 779.42, 1]], atol=0.01)
    with pytest.raises(InputError, match="line 7 is in kA, so it needs the branch's base voltage"):
        read_tags(content, "tags")
