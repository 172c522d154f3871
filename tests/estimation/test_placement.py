"""Voltage meters in a node-breaker station, as its switches are operated."""

import numpy as np
import pypowsybl.network
import pytest

from gridmargin.estimation.meters import known_meters
from gridmargin.estimation.placement import DEAD, meter_nodes
from gridmargin.estimation.switchgear import couplers, switched_by
from gridmargin.grid.model.configuration import AS_SAVED
from gridmargin.grid.model.settings import apply_settings, find_setting
from gridmargin.scenarios.planning import plan_scenarios
from support.studies import own_inputs


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stations")
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    network.save(folder / "net.xiidm")
    keys = {"network": "net.xiidm", "flowgates": {"tie": {"branches": ["TWT"]}}}
    return plan_scenarios(own_inputs(folder, {"load": {"total": 400}}, **keys)).model


def nodes(model, names, *opened):
    values = {find_setting(model.network, f"switch:{name}"): 0.0 for name in opened}
    configured = model.configured(apply_settings(model.network.grid, AS_SAVED, values))
    return meter_nodes(configured, known_meters(model, [f"vm:{name}" for name in names])).tolist()


def test_a_level_a_busbar_and_every_terminal_share_a_node(model):
    found = nodes(model, ["S1VL2", "s1vl2", "S1VL2_BBS2", "TWT@2", "GH1", "LD2", "SHUNT"])
    assert found == [found[0]] * 7 and found[0] >= 0
    assert nodes(model, ["TWT"]) == nodes(model, ["S1VL1"]) != found[:1]


def test_the_voltage_of_an_open_bay_is_not_that_of_the_bus(model):
    assert nodes(model, ["LD2"], "S1VL2_LD2_BREAKER") == [DEAD]
    assert nodes(model, ["TWT"], "S1VL1_TWT_BREAKER") == [DEAD]


def test_a_bays_breaker_gives_its_branchs_status_and_a_coupler_does_not(model):
    grid, names = model.network.grid, model.names
    bay, coupler = (names.row("switch", name) for name in ("S1VL1_TWT_BREAKER", "S1VL2_COUPLER"))
    assert couplers(grid, grid.columns).tolist() == [coupler]
    assert tuple(np.flatnonzero(switched_by(grid, [bay]))) == names.branch("TWT").branches
    assert not switched_by(grid, [coupler]).any()
