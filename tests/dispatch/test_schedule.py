"""From tables to operating points. The units are gen 1, gen 2 and gen 2#2; loads at 2, 7 and 8."""

from datetime import date

import numpy as np
import pytest

from gridmargin.common.errors import InputError, MissingInputError
from gridmargin.study.inputs import load_grid, load_inputs
from support.studies import DAY, hourly, own_inputs, write_study

OUTPUT = {"gen 1": 120, "gen 2": 80, "gen 2#2": 0}
TOTAL = {"total": 200}


def first_interval(inputs):
    points = inputs.points
    return points.unit_mw[0].round(6).tolist(), points.load_mw[0].round(6).tolist()


@pytest.mark.parametrize(
    ("load", "expected"),
    [
        ({"total": 240}, [60, 120, 60]),
        ({"Load (MW)": 240}, [60, 120, 60]),
        ({"1": 80, "2": 120}, [80, 80, 40]),
        ({"Area 2": 120, "ZONE_1": 80, "Total": 200}, [80, 80, 40]),
        ({"bus 2": 70, "Bus_7": 90, "BUS8": 40, "bus 1": 0}, [70, 90, 40]),
        ({"1": 80, "bus 7": 90, "bus 8": 30}, [80, 90, 30]),
    ],
)
def test_load_is_shared_as_in_the_network_file(tmp_path, load, expected):
    inputs = own_inputs(tmp_path, {"load": load})
    assert first_interval(inputs)[1] == expected
    assert inputs.warnings == []


def test_a_load_with_no_column_stays_as_saved_with_a_warning(tmp_path):
    inputs = own_inputs(tmp_path, {"load": {"2": 120}})
    assert first_interval(inputs)[1] == [50, 80, 40]
    assert "no column covers 'bus 2'" in inputs.warnings[0]


@pytest.mark.parametrize(("load", "expected"), [(100, [50, 30, 20]), (380, [200, 100, 80])])
def test_with_no_generation_the_setpoints_are_scaled_up_to_their_maxima(tmp_path, load, expected):
    output, _ = first_interval(own_inputs(tmp_path, {"load": {"total": load}}))
    np.testing.assert_allclose(output, expected, atol=0.01)


def test_with_no_load_the_loads_are_scaled(tmp_path):
    inputs = own_inputs(tmp_path, {"generation": OUTPUT | {"gen 1": 160}})
    np.testing.assert_allclose(inputs.points.load_mw[0], [60, 120, 60], atol=0.01)
    assert "no `dispatch.load`" in inputs.warnings[0]


def test_units_go_by_loose_spellings_and_are_off_while_idle(tmp_path):
    generation = {"GEN_2 [MW]": 80, "Bus 1": 120, "gen2#2": 0, "remark": "ok"}
    inputs = own_inputs(tmp_path, {"generation": generation, "load": TOTAL})
    assert first_interval(inputs)[0] == [120, 80, 0]
    assert inputs.points.unit_on[0].tolist() == [True, True, False]
    assert inputs.warnings == []


def test_units_with_no_column_meet_the_rest_with_a_warning(tmp_path):
    inputs = own_inputs(tmp_path, {"generation": {"gen 2": 25}, "load": TOTAL})
    np.testing.assert_allclose(inputs.points.unit_mw[0], [125, 25, 50], atol=0.01)
    assert "has nothing for 'gen 1', 'gen 2#2'" in inputs.warnings[0]


def test_commitment_keeps_an_idle_unit_on_but_stops_none_that_produces(tmp_path):
    commitment = {"gen 2": ["off"] + ["on"] * 23, "gen 2#2": [1, 0] * 12}
    inputs = own_inputs(tmp_path, {"generation": OUTPUT, "load": TOTAL, "commitment": commitment})
    assert inputs.points.unit_on[:8:4].tolist() == [[True, True, True], [True, True, False]]
    assert "'gen 2' off while producing, first at 00:00" in inputs.warnings[0]


def test_commitment_alone_chooses_the_units_that_are_scaled(tmp_path):
    inputs = own_inputs(tmp_path, {"load": {"total": 210}, "commitment": {"gen 2": 0}})
    np.testing.assert_allclose(inputs.points.unit_mw[0], [150, 0, 60], atol=0.01)


@pytest.mark.parametrize(("links", "flow"), [(None, 10), ({"1-8": 30}, 30), ({"8-1": 30}, -30)])
def test_a_link_follows_its_columns_direction(tmp_path, links, flow):
    inputs = own_inputs(tmp_path, {"load": TOTAL} | ({"links": links} if links else {}))
    assert (inputs.points.link_mw == flow).all()
    assert inputs.flows.flow_mw[0, 0] == pytest.approx(150 - flow, abs=0.01)


def test_columns_pick_and_rename_and_scale_multiplies(tmp_path):
    settings = {"columns": {"FORECAST [kw]": "total"}, "scale": 0.001}
    load = {"Forecast [kW]": 240_000, "Actual [kW]": 1}
    assert first_interval(own_inputs(tmp_path, {"load": load}, load=settings))[1] == [60, 120, 60]


def test_extra_numbers_are_one_warning_unless_they_are_to_be_ignored(tmp_path):
    tables = {"generation": OUTPUT | {"Total": 200, "price": 31, "temperature": 9}, "load": TOTAL}
    (warning,) = own_inputs(tmp_path, tables).warnings
    assert "ignored 'Total', 'price', 'temperature'" in warning
    assert own_inputs(tmp_path, tables, generation={"ignore": ["t*", "Price"]}).warnings == []


def test_the_date_in_a_path_picks_the_file_and_settles_its_dates(tmp_path):
    table = hourly(TOTAL, ["07/08/2021"])
    study = write_study(tmp_path, {"2021-08-07": table}, dispatch={"load": "{date}.csv"})
    inputs = load_inputs(study, date(2021, 8, 7))
    assert inputs.pulled[str(tmp_path / "2021-08-07.csv")] == table.encode()
    with pytest.raises(MissingInputError, match=r"2021-08-08\.csv: no such file"):
        load_inputs(study, date(2021, 8, 8))


def test_the_date_in_a_path_can_have_a_format(tmp_path):
    inputs = own_inputs(tmp_path, {"DA_180721": TOTAL}, dispatch={"load": "DA_{date:%d%m%y}.csv"})
    assert inputs.tables["dispatch.load"].file.endswith("DA_180721.csv")


def test_a_study_with_no_dispatch_has_a_grid_but_no_day(tmp_path):
    study = write_study(tmp_path)
    assert load_grid(study).simulator.flowgate_names == ["tie"]
    with pytest.raises(InputError, match=r"has no `dispatch\.load`"):
        load_inputs(study, DAY)
