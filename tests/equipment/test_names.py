"""Elements by their IDs and places, and the configurations that follow a plan."""

import json

import numpy as np
import pytest
import yaml

from gridmargin.grid.formats import load_network
from gridmargin.grid.model.configuration import AS_SAVED, after_planned_change
from gridmargin.grid.model.settings import apply_settings, find_setting
from gridmargin.study.inputs import load_grid
from support.public_data import public_file


@pytest.fixture(scope="module")
def network(equipped):
    return load_network((equipped / "network.json").read_bytes(), "network.json")


def study_of(folder, network, **flowgates):
    keys = {"name": "names", "network": str(network), "flowgates": flowgates}
    (folder / "study.yaml").write_text(yaml.safe_dump(keys))
    return str(folder / "study.yaml")


def test_names_lists_each_element_under_names_that_find_it(gridmargin, equipped, network):
    elements = json.loads(gridmargin("names", equipped / "study.yaml", "--json").stdout)["elements"]
    kinds = [element["kind"] for element in elements]
    counts = {
        "bus": 41,
        "line": 36,
        "transformer": 12,
        "switch": 1,
        "unit": 12,
        "load": 21,
        "shunt": 3,
    }
    assert {kind: kinds.count(kind) for kind in kinds} == counts
    for element in elements:
        kind = "branch" if element["kind"] in ("line", "transformer") else element["kind"]
        assert all(
            network.names.spelling(kind, name) for name in (element["id"], *element["names"])
        )
    shown = gridmargin("names", equipped / "network.json", "--match", "pst").stdout.splitlines()
    assert len(shown) == 3
    assert all(words in shown[2] for words in ("PST 26", "26-40", "phase shifter 0 of -12 to 12"))


def test_at_2_is_a_branch_seen_from_its_second_terminal(network):
    assert network.names.branch("PST 26@2").ends == network.names.branch("40-26").ends
    assert network.names.branch("pst  26").ends == network.names.branch("26-40").ends
    assert network.names.spelling("branch", "PST 26@3") is None


def test_all_unknown_names_of_a_study_are_reported_at_once(gridmargin, equipped, tmp_path):
    regions = {
        "source": {"units": ["gen_99"]},
        "sink": {"areas": ["A", "Z"], "substations": ["X*"]},
    }
    first = {"branches": ["2-3", "2-99"], "contingencies": ["7-77", "unit coal"]}
    study = study_of(
        tmp_path, equipped / "network.json", first=first, second={"branches": ["1-39"]} | regions
    )
    told = gridmargin("ttc", study)
    assert told.exit_code == 2
    assert "6 names are not known" in told.stderr
    for name in (
        "branch 2-99",
        "branch 7-77",
        "unit coal",
        "unit gen_99",
        "area Z",
        "substation X*",
    ):
        assert f"has no {name}" in told.stderr


def test_regions_by_voltage_level_substation_and_property_are_pypowsybls(tmp_path):
    import pypowsybl

    file = public_file("rte/dijon/grid.xiidm.gz")
    theirs = pypowsybl.network.load(file)
    loads = theirs.get_loads()
    stations = loads["voltage_level_id"].map(theirs.get_voltage_levels()["substation_id"])
    largest = list(loads["p0"].groupby(stations).sum().nlargest(2).index)
    theirs.add_elements_properties(id=largest, region=["EAST", "EAST"])
    theirs.save(file := tmp_path / "grid.xiidm")
    sinks = {
        "levels": ({"voltage_levels": ["C*P3"]}, loads["voltage_level_id"].str.fullmatch("C.*P3")),
        "station": ({"substations": ["CPVAN"]}, stations == "CPVAN"),
        "region": ({"properties": {"region": ["EA*"]}}, stations.isin(largest)),
    }
    flowgate = {"branches": ["CPVANY631"], "source": {"units": ["BUGEY7G*"]}}
    grid = load_grid(
        study_of(
            tmp_path, file, **{name: flowgate | {"sink": sink} for name, (sink, _) in sinks.items()}
        )
    )
    for found in grid.simulator.flowgates:
        assert set(grid.network.loads["id"][found.sink_loads]) == set(
            loads.index[sinks[found.name][1]]
        )
        assert sorted(grid.network.units["id"].iloc[found.source_units]) == [
            f"BUGEY7G{k}" for k in range(2, 6)
        ]


def test_a_planned_change_leaves_the_unplanned_ones_as_they_are(network):
    def configuration(**values):
        columns = {"tap": "tap:26-40", "shunt": "shunt:cap 8", "rating": "rating:2-3"}
        settings = {find_setting(network, columns[key]): value for key, value in values.items()}
        return apply_settings(network.grid, AS_SAVED, settings)

    def expected(present, before, after):
        return after_planned_change(network.grid, present, before, after)

    assert configuration(tap=0) == AS_SAVED
    assert expected(
        configuration(tap=3, shunt=1), AS_SAVED, configuration(tap=-2)
    ) == configuration(tap=-2, shunt=1)
    # A line that is derated at present stays so, though its planned rating rises.
    derated = expected(
        configuration(rating=400), configuration(rating=480), configuration(rating=520)
    )
    assert derated == configuration(rating=400)


def test_a_branch_that_its_breakers_keep_out_is_put_back_as_pypowsybl_does(tmp_path):
    import pypowsybl

    theirs = pypowsybl.network.create_four_substations_node_breaker_network()
    theirs.save(tmp_path / "in.xiidm")
    theirs.disconnect("LINE_S3S4")
    theirs.save(tmp_path / "out.xiidm")
    intact, out = (
        load_network((tmp_path / name).read_bytes(), name) for name in ("in.xiidm", "out.xiidm")
    )
    status = find_setting(out, "status:LINE_S3S4")
    returned, _ = out.configured(apply_settings(out.grid, AS_SAVED, {status: 1}))
    assert not out.bus_branch.connected[list(status.rows)].any()
    assert np.array_equal(returned.connected, intact.bus_branch.connected)
