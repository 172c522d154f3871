import csv
import io

import numpy as np
import pandas as pd
import pytest

from gridmargin.common.errors import InputError
from gridmargin.estimation.measurements.states import read_states, write_csv
from gridmargin.tables import parse_table_settings
from support.tables import AUTUMN, ZONE, local_times

TIMES = local_times(AUTUMN, "15min").rename("time")
COLUMNS = ["vm:1", "p:Zürich", "flow:1-2#2", "margin:out"]
STATES = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 4)).round(6), TIMES, COLUMNS)
NAIVE = STATES.tz_localize(None)

SAME = {
    "as written": lambda: write_csv(STATES),
    "wall clock": lambda: NAIVE.to_csv().encode(),
    "newest first": lambda: NAIVE[::-1].to_csv().encode(),
    "german excel": lambda: NAIVE.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M").encode(
        "utf-16"
    ),
    "loose names": lambda: (
        STATES.assign(note="fine", hz=50)
        .to_csv(header=[" VM : 1", "P:Zürich ", "Flow: 1_2#2", "MARGIN:out", "note", "hz"])
        .encode()
    ),
    "long": lambda: STATES.stack().rename_axis(["time", "name"]).rename("value").to_csv().encode(),
    "parquet": lambda: STATES.to_parquet(),
}


@pytest.mark.parametrize("variant", SAME)
def test_a_hundred_interval_day_is_read_back(variant):
    read = read_states(SAME[variant](), "states.csv", ZONE).to_frame(ZONE)
    pd.testing.assert_frame_equal(read, STATES, check_freq=False, check_exact=True)


def test_one_row_is_a_table():
    read = read_states(write_csv(STATES[12:13]), "states.csv", ZONE).to_frame(ZONE)
    pd.testing.assert_frame_equal(read, STATES[12:13], check_freq=False)


def test_nothing_is_filled_or_resampled():
    content = b"time,vm:1,p:1\n2021-07-18 00:01:07,,2\n2021-07-18 09:00,,\n"
    read = read_states(content, "states.csv", ZONE).to_frame(ZONE)
    assert read.index.strftime("%H:%M:%S").tolist() == ["00:01:07", "09:00:00"]
    assert read.isna().values.tolist() == [[True, False], [True, True]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time,load\n2021-07-18 00:00,1\n", "has no measurement column"),
        ("time,vm:1\n00:00,1\n", "its times have no date"),
        ("time,vm:1,VM:1\n2021-07-18 00:00,1,1\n", "are one column"),
        ("time,flow:1-2,flow:1_2\n2021-07-18 00:00,1,1\n", "are one column"),
        ("time,vm:1\n2021-07-18 00:00,1\n2021-07-18 00:00,2\n", "rows 2 and 3: duplicate"),
        ("time,vm:1\n2021-07-18 00:00,1\n2021-02-30 00:15,1\n", "row 3, column 'time'"),
        ("time,vm:1\n2021-10-31 02:30,1\n", "happens twice"),
    ],
)
def test_a_table_that_cannot_be_trusted_is_refused(content, cause):
    with pytest.raises(InputError, match=f"^states.csv.*{cause}"):
        read_states(content.encode(), "states.csv", ZONE)


def test_a_typed_setting_settles_the_date():
    settings = parse_table_settings(["date-order=Day-First", "decimal=,"])
    read = read_states(
        b"time;p:1\n08/07/2021 00:00;1.234\n", "states.csv", ZONE, settings
    ).to_frame(ZONE)
    assert (read.index[0].month, read.iloc[0, 0]) == (7, 1234)


@pytest.mark.parametrize("pair", ["order=day-first", "date_order", "date_order=dmy"])
def test_a_mistyped_setting_is_refused(pair):
    with pytest.raises(InputError, match="date_order"):
        parse_table_settings([pair])


def test_a_name_cannot_become_further_cells():
    content = write_csv(STATES[["vm:1"]].set_axis(['vm:a,"b"'], axis=1))
    assert next(csv.reader(io.StringIO(content.decode()))) == ["time", 'vm:a,"b"']
