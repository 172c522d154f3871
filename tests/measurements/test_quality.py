"""Quality codes of each protocol, and double-point breaker codes."""

import numpy as np
import pytest

from gridmargin.common.errors import InputError
from gridmargin.estimation.measurements.states import read_states
from gridmargin.estimation.measurements.tags import read_tags
from gridmargin.tables import parse_table_settings
from support.tables import lines


def read(qualities, *settings, column="p"):
    """One value of 1 for each quality."""
    rows = [f'{column}:{k},2026-12-25 10:00,1,"{quality}"' for k, quality in enumerate(qualities)]
    content = lines("tag,time,value,quality", rows).encode()
    return read_states(content, "states.csv", "UTC", parse_table_settings(settings))


def usable(table):
    return np.isfinite(table.cells[0]).tolist()


@pytest.mark.parametrize(
    ("scheme", "good", "bad"),
    [
        ("opc-da", [192, 195, 0x01C0], [0, 24, 64, 216]),
        ("opc-ua", [0, 0x0400, 0x00300000], [0x80000000, -(2**31), 0x40000000, 0x00960000, 192]),
        ("iec-104", [0], [192, 128, 64, 32, 16, 1]),
        ("dnp3", [1], [0, 3, 5, 9, 17, 33, 65]),
    ],
)
@pytest.mark.parametrize("spelling", ["{}", "{}.0", "0x{:X}", "16#{:x}"])
def test_each_scheme_has_its_own_good_codes(scheme, good, bad, spelling):
    codes = [
        spelling.format(code if "#" not in spelling and "x" not in spelling else code % 2**32)
        for code in good + bad
    ]
    table = read(codes, f"quality={scheme}")
    assert usable(table) == [True] * len(good) + [False] * len(bad)
    assert not table.warnings


@pytest.mark.parametrize(
    ("scheme", "codes"), [("iec-104", [1, 2, 129, 33]), ("dnp3", [129, 65, 128, 161])]
)
def test_a_breakers_position_in_its_code_is_no_bad_quality(scheme, codes):
    assert usable(read(codes, f"quality={scheme}", column="switch")) == [True, True, False, False]


@pytest.mark.parametrize(
    ("codes", "scheme", "expected"),
    [
        ([0, 0, 192], "iec-104", [True, True, False]),
        ([192, 192, 0], "opc-da", [True, True, False]),
        ([0, 2**31], "opc-ua", [True, False]),
        (["192.0"], "opc-da", [True]),
        ([0], "iec-104", [True]),
    ],
)
def test_a_guessed_scheme_always_gets_a_warning(codes, scheme, expected):
    table = read(codes)
    assert usable(table) == expected
    [warning] = table.warnings
    assert f"guessed to be those of {scheme}" in warning and "`measurements.quality`" in warning


def test_the_users_own_codes_are_compared_as_numbers():
    assert usable(read(["3.0", "0x3", 4], "good_quality=3")) == [True, True, False]


def test_a_value_that_was_not_measured_is_not_good():
    marks = [
        "Substituted",
        "blocked",
        "TEST",
        "Good, substituted",
        "Good_LocalOverride",
        "good test",
    ]
    table = read(["Good", "Good (not limited)", *marks])
    assert usable(table) == [True, True] + [False] * len(marks)
    assert not table.warnings


@pytest.mark.parametrize("flag", ["blocked", "test", "substituted"])
def test_a_column_of_such_flags_is_honoured(flag):
    rows = ["p:1,2026-12-25 10:00,1,0", "p:2,2026-12-25 10:00,1,1.0"]
    table = read_states(lines(f"tag,time,value,{flag}", rows).encode(), "states", "UTC")
    assert usable(table) == [True, False]


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("stated_in", ["tags", "settings"])
def test_double_point_codes(layout, stated_in):
    unit = "Double-point" if stated_in == "tags" else ""
    tags = f"tag,measurement,unit,sign\nA,switch:A,{unit},1\nB,status:1-2,{unit},-1\n"
    settings = parse_table_settings(
        ["breaker_codes=double-point"] if stated_in == "settings" else []
    )
    cells = [(f"2026-12-25 10:0{k}", code) for k, code in enumerate([2, 1, 0, 3, "CLOSED", "OPEN"])]
    content = {
        "wide": lines("time,A,B", [f"{time},{code},{code}" for time, code in cells]),
        "long": lines("time,tag,value", [f"{t},{tag},{c}" for t, c in cells for tag in "AB"]),
    }[layout]
    table = read_states(
        content.encode(), "states", "UTC", settings, read_tags(tags.encode(), "tags")
    )
    expected = [[1, 0, np.nan, np.nan, 1, 0], [0, 1, np.nan, np.nan, 1, 0]]
    np.testing.assert_array_equal(table.cells.T, expected)


def test_a_double_point_code_is_never_guessed():
    with pytest.raises(InputError, match=r"is 2, but .* give the tag the unit `double-point`"):
        read_states(b"time,switch:A\n2026-12-25 10:00,2\n", "states", "UTC")
