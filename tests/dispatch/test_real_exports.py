"""Operators' own files, against a plain reading of their text."""

import csv
from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

from gridmargin.common.errors import MissingInputError
from gridmargin.study.inputs import load_inputs
from support.public_data import public_file, rts_study
from support.studies import write_study

CHANGES = pytest.mark.parametrize(
    ("day", "intervals"),
    [(date(2022, 3, 27), 92), (date(2022, 10, 30), 100), (date(2022, 10, 31), 96)],
)


def rows_of(name):
    with (public_file(f"exports/{name}")).open(encoding="utf-8-sig") as file:
        return list(csv.reader(file))


def load_from(folder, name, column, scale, day):
    file = str(public_file(f"exports/{name}"))
    load = {"file": file, "columns": {column: "total"}, "scale": scale}
    inputs = load_inputs(
        write_study(folder, timezone="Europe/Brussels", dispatch={"load": load}), day
    )
    assert inputs.warnings == []
    return inputs.times, inputs.points.load_mw.sum(axis=1) / scale


@CHANGES
def test_entsoe(tmp_path, day, intervals):
    header, *rows = rows_of("entsoe-load-de-2022.csv")
    expected = [float(r[1]) for r in rows if r[0].startswith(f"{day:%d.%m.%Y}") and r[1].isdigit()]
    times, load = load_from(tmp_path, "entsoe-load-de-2022.csv", header[1], 0.004, day)
    assert len(times) == intervals
    np.testing.assert_allclose(load, expected)


@CHANGES
def test_elia(tmp_path, day, intervals):
    header, *rows = rows_of("elia-load-2022.csv")
    expected = {datetime.fromisoformat(row[0]).timestamp(): row[6] for row in rows}
    times, load = load_from(tmp_path, "elia-load-2022.csv", header[6], 0.02, day)
    assert len(times) == intervals
    np.testing.assert_allclose(load, [float(expected[time.timestamp()]) for time in times])


def test_rts_gmlc(tmp_path):
    study, folder = rts_study(tmp_path), public_file("rts-gmlc")
    inputs = load_inputs(study, date(2020, 7, 8))
    assert inputs.warnings == []
    assert (len(inputs.roles.wind), len(inputs.roles.solar)) == (4, 25)

    hourly = pd.read_csv(
        folder / "PLEXOS_DA_solution_generation.csv", index_col=0, parse_dates=True
    )
    read = pd.DataFrame(inputs.points.unit_mw, columns=inputs.network.units.index)
    np.testing.assert_allclose(read[hourly.columns], hourly.loc["2020-07-08"].values.repeat(4, 0))
    np.testing.assert_allclose(inputs.points.load_mw.sum(axis=1), read.sum(axis=1), atol=0.01)

    wind = pd.read_csv(folder / "REAL_TIME_wind.csv").iloc[:, 4:]
    actual = inputs.history["wind"].actual
    assert actual.index[0].isoformat() == "2020-04-01T00:00:00+00:00"
    np.testing.assert_allclose(actual[wind.columns], wind.values.reshape(-1, 3, 4).mean(axis=1))
    with pytest.raises(
        MissingInputError, match="no values for 2020-07-04; it runs from 2020-07-05"
    ):
        load_inputs(study, date(2020, 7, 4))
