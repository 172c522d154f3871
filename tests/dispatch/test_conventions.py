"""Other spellings of what operators' exports do. Each must give the load of hour n as 100 + n."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from gridmargin.common.errors import InputError, MissingInputError
from gridmargin.study import Table
from gridmargin.study.dispatch.columns import Targets
from gridmargin.study.dispatch.files import StudyTables
from gridmargin.tables import Sources

ZONE, DAY, AUTUMN = "America/Chicago", date(2025, 7, 15), date(2025, 11, 2)
HOUR = pd.Timedelta("1h")
TARGETS = Targets("area", ["total", "north"], [("load", "total")])


def hours(day, step="h"):
    start = pd.Timestamp(day, tz=ZONE)
    return pd.date_range(start, start + pd.DateOffset(days=1), freq=step, inclusive="left")


def table(header, spell, day=DAY, step="h"):
    times = hours(day, step)
    return "\n".join([header, *(spell(t, 100 + (t - times[0]) // HOUR) for t in times)]) + "\n"


def utc(time):
    return f"{time.tz_convert('UTC'):%Y-%m-%d %H:%M}"


def local(time):
    return f"{time:%Y-%m-%d %H:%M}"


def read(folder, text, day=DAY, key="dispatch.load", **settings):
    (folder / "load.csv").write_text(text)
    tables = StudyTables(day, ZONE, Sources(), [])
    frame = tables.the_day(
        tables.read(key, Table(file=str(folder / "load.csv"), **settings), TARGETS)
    )
    return frame["total"].to_numpy(), "\n".join(tables.warnings + tables.summaries[key].notes)


def market_xml(*series):
    def period(resolution, values):
        points = "".join(
            f"<Point><position>{n}</position><quantity>{v}</quantity></Point>" for n, v in values
        )
        span = "<start>2025-07-15T05:00Z</start><end>2025-07-16T05:00Z</end>"
        head = f"<timeInterval>{span}</timeInterval><resolution>{resolution}</resolution>"
        return f"<Period>{head}{points}</Period>"

    body = "".join(f"<TimeSeries>{head}{period(*rest)}</TimeSeries>" for head, *rest in series)
    return f'<GL_MarketDocument xmlns="urn:example">{body}</GL_MarketDocument>'


HOURLY = list(enumerate(range(100, 124), 1))
KIND = "<MktPSRType><psrType>{}</psrType></MktPSRType>"
IN_MWH = "<curveType>A03</curveType><quantity_Measure_Unit.name>MWH</quantity_Measure_Unit.name>"
RUNS = table("time,run,north,total", lambda t, v: f"{local(t)},RTM,1,9\n{local(t)},DAM,1,{v}")
ISSUES = table(
    "PublishTime,StartTime,load",
    lambda t, v: "\n".join(
        f"{issue},{t.isoformat()},{mw}"
        for issue, mw in [
            ("2025-07-15T06:00Z", 9),
            ("2025-07-15T04:30Z", v),
            ("2025-07-14T09:00Z", 8),
        ]
    ),
)


def quarters(header, share, rest=""):
    return table(header, lambda t, v: f"{local(t)},{v * share}{rest}", step="15min")


# The text, its settings, and words that `check` must say.
RIGHT = {
    "MWh in a row of units": (quarters("time,load\n,MWh", 0.25), {}, "multiplied by 4"),
    "MWh run into the name": (quarters("time,load_mwh", 0.25), {}, "multiplied by 4"),
    "kWh": (quarters("time,Load [kWh]", 250), {}, "multiplied by 0.004"),
    "kW": (quarters("time,Load (kW)", 1000), {}, "multiplied by 0.001"),
    "MWh in a column": (quarters("time,value,Unit", 0.25, ",MWh"), {}, "MWh"),
    "MWh of a long table": (quarters("time,Energy (MWh),area", 0.25, ",total"), {}, "MWh"),
    "MWh in the title": (quarters("All values in MWh\ntime,load", 0.25), {}, "MWh"),
    "MWh that scale converts": (quarters("time,load (MWh)", 0.25), {"scale": 4}, ""),
    "MWh and a scale": (quarters("time,load (MWh)", 2.5), {"scale": 0.1}, "multiplied by 4"),
    "MWh stated": (quarters("time,load", 0.25), {"unit": "mwh"}, "multiplied by 4"),
    "MW stated": (quarters("time,load (MWh)", 1), {"unit": "MW"}, ""),
    "MWh per hour": (quarters("Prices in $/MWh\ntime,load\n,MWh/h", 1), {}, ""),
    "run-together end": (table("ENDTIMEUTC,load", lambda t, v: f"{utc(t + HOUR)},{v}"), {}, "end"),
    "zone in the title": (
        table("All times are UTC\ntime,load", lambda t, v: f"{utc(t)},{v}"),
        {},
        "as its title says",
    ),
    "an end that the hour shows": (
        table(
            "Date,Hour,UTC time,load", lambda t, v: f"{t.date()},{t.hour + 1},{utc(t + HOUR)},{v}"
        ),
        {},
        "as 'Date', 'Hour' shows",
    ),
    "an end that another column shows": (
        table(
            "Interval,GMTIntervalEnd,load", lambda t, v: f"{local(t + HOUR)},{utc(t + HOUR)},{v}"
        ),
        {"time_column": "Interval"},
        "read as the end",
    ),
    "local times of another zone": (
        table("time,start_utc,load", lambda t, v: f"{local(t + 2 * HOUR)},{utc(t)},{v}"),
        {},
        "2 h apart",
    ),
    "KW in a name": (
        quarters("KW 29: 9,000 MWh\ntime,KW Nord", 1),
        {"columns": {"KW Nord": "total"}},
        "",
    ),
    "MW·h": (quarters("time,A (MW·h/15min)", 0.25), {"columns": {"A (MW·h/15min)": "total"}}, ""),
    "energy with no unit": (quarters("time,Energy", 1), {"columns": {"Energy": "total"}}, "`unit"),
    "zone beneath the name": (table("time,load\nUTC,MW", lambda t, v: f"{utc(t)},{v}"), {}, "UTC"),
    "standard time": (table("time (LST),load", lambda t, v: f"{local(t - HOUR)},{v}"), {}, "-06"),
    "a last second": (table("end,load", lambda t, v: f"{local(t)[:14]}59:59,{v}"), {}, "end"),
    "a bare hour": (table("Date (HE),load", lambda t, v: f"{DAY} {t.hour + 1:02},{v}"), {}, "end"),
    "a closing 00:00": (
        table("date,time,load", lambda t, v: f"{DAY},{t + HOUR:%H:%M},{v}"),
        {},
        "end",
    ),
    "ends in the title": (
        table("By hour ending\ntime,load", lambda t, v: f"{local(t + HOUR)},{v}"),
        {},
        "as its title says",
    ),
    "issues under any name": (ISSUES.replace("PublishTime", "time"), {}, "issues in 'time'"),
    "issues in two columns": (
        table(
            "Issue Date,Issue Time,time,load",
            lambda t, v: f"2025-07-14,18:00,{local(t)},{v}\n2025-07-14,06:00,{local(t)},1",
        ),
        {},
        "issues in 'Issue Date'",
    ),
    "market runs": (RUNS, {}, "'run' is 'DAM', and not 'RTM'"),
    "a stated run": (RUNS.replace("DAM", "2").replace("RTM", "1"), {"where": {"RUN": 2}}, ""),
    "issues": (ISSUES, {}, "the last before each day began"),
    "merged names above": (
        table(",Plan,,Actual,\ntime,MW,Price,MW,Price", lambda t, v: f"{local(t)},{v},1,2,3"),
        {"columns": {"Plan MW": "total"}},
        "",
    ),
    "merged names beside the time": (
        table("time,Plan,,Actual,\n,Price,Load,Price,Load", lambda t, v: f"{local(t)},1,{v},2,3"),
        {"columns": {"Plan Load": "total"}},
        "",
    ),
    "names above their units": (
        table(",north,total\ntime,MW,MW", lambda t, v: f"{local(t)},1,{v}"),
        {},
        "",
    ),
    "long zones that add up": (
        table("time,zone,MW", lambda t, v: f"{local(t)},A,{v - 30}\n{local(t)},B,30"),
        {"columns": {"A": "total", "B": "total"}},
        "2 columns add up",
    ),
    "XML of two kinds": (
        market_xml((KIND.format("B16"), "PT60M", [(1, 5)]), (KIND.format("B19"), "PT60M", HOURLY)),
        {"columns": {"B19": "total"}},
        "",
    ),
    "XML in MWh": (market_xml((IN_MWH, "PT30M", [(2 * n - 1, v / 2) for n, v in HOURLY])), {}, ""),
}


@pytest.mark.parametrize("case", RIGHT)
def test_it_is_read_right_and_said(case, tmp_path):
    text, settings, words = RIGHT[case]
    load, said = read(tmp_path, text, **settings)
    np.testing.assert_allclose(load, np.arange(100, 124).repeat(4))
    assert words in said


def test_actuals_take_the_last_issue_and_the_real_time_run(tmp_path):
    for text in (ISSUES, RUNS):
        assert set(read(tmp_path, text, key="uncertainty.load.actual")[0]) == {9}


MARKS = {
    "flag of the repeat": ("Date,HE,Repeated Hour Flag", lambda t: f"{t.hour + 1},{'NY'[t.fold]}"),
    "flag of summer": ("Date,Time,is_dst", lambda t: f"{t:%H:%M},{bool(t.dst())}"),
    "star": ("Date,Hour Ending", lambda t: f"{t.hour + 1}{'*' * t.fold}"),
    "x": ("Date,Hour Ending", lambda t: f"{t.hour + 1:02}{'X' * t.fold}"),
}


@pytest.mark.parametrize("case", MARKS)
def test_a_mark_tells_the_repeated_hour_in_any_order(case, tmp_path):
    header, spell = MARKS[case]
    head, *rows = table(f"{header},load", lambda t, v: f"{AUTUMN},{spell(t)},{v}", AUTUMN).split(
        "\n"
    )
    rows[1], rows[2] = rows[2], rows[1]
    load, _ = read(tmp_path, "\n".join([head, *rows]), AUTUMN)
    assert load[::4].tolist() == list(range(100, 125))


def test_each_issue_has_its_own_repeated_hour(tmp_path):
    def issue(made, extra):
        return table("issued,time,load", lambda t, v: f"{made},{local(t)},{v + extra}", AUTUMN)

    text = issue("2025-11-01 06:00", 50) + issue("2025-11-01 18:00", 0).partition("\n")[2]
    assert read(tmp_path, text, AUTUMN)[0][::4].tolist() == list(range(100, 125))


STANDARD_TIME = "Date,Hour,load\n" + "".join(
    f"2025-11-0{day},{hour},100\n" for day in (1, 2) for hour in range(1, 25)
)
REFUSED = {
    r"2025-11-02 has 24 hours.*`timezone`.*Etc/GMT\+6": STANDARD_TIME,
    r"'case' tells them apart: it holds 'RTM', 'High'.*`where: \{case: VALUE\}`": RUNS.replace(
        "DAM", "High"
    ).replace("run", "case"),
    "1 h apart.*`time_column`": table(
        "time,timestamp,load", lambda t, v: f"{t.isoformat()},{(t + HOUR).isoformat()},{v}"
    ),
    "may be in MW or MWh. Set `unit`": quarters("Load (MW) or (MWh)\ntime,load", 1),
    "position 25 is outside": market_xml(("", "PT60M", [(25, 1)])),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_ambiguous_is_refused_with_its_setting(message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, REFUSED[message])


def test_an_answer_with_no_data_counts_as_late(tmp_path):
    reason = "<Reason><text>No matching data</text></Reason>"
    with pytest.raises(MissingInputError, match="No matching data"):
        read(tmp_path, f"<Acknowledgement_MarketDocument>{reason}</Acknowledgement_MarketDocument>")


def test_the_energy_of_half_hours_in_rows_of_quarters_is_converted_by_its_step(tmp_path):
    def spell(time, mw):
        return f"{local(time)},{'' if time.minute % 30 else mw / 2}"

    load, said = read(tmp_path, table("time,total", spell, step="15min"), unit="MWh")
    assert load.tolist() == np.repeat(range(100, 124), 4).tolist()
    assert "has a value every 30 minutes" in said
