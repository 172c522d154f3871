"""Contingency and monitored-element files, bound to a network."""

import pytest

from gridmargin.common.errors import InputError
from gridmargin.grid.formats.psse.lists import read_contingencies, read_monitored
from support.nets import load_file, small_case
from support.public_data import public_file
from support.raw_case import SECTIONS, raw_case


@pytest.fixture(scope="module")
def network():
    return raw_case()


def read(network, *actions):
    text = "\n".join(["COM a list", "CONTINGENCY 'ONE CASE'", *actions, "END", "END"])
    (case,), warnings = read_contingencies(text.encode(), "list.con", network)
    return case, warnings


def lost(network, case):
    return [network.bus_branch.branch_names[branch] for branch in case.branches]


def test_several_elements_are_lost_together_by_their_ids(network):
    case, warnings = read(
        network,
        "OPEN LINE FROM BUS 2 TO BUS 1 CIRCUIT 1",
        "remove machine g2 from bus 4",
        "REMOVE LOAD B FROM BUS 5",
    )
    assert (case.name, case.place, warnings) == ("ONE CASE", "list.con, line 2", [])
    assert lost(network, case) == ["1-2#1"]
    assert network.units.index[list(case.units)].tolist() == ["gen 4#G2"]
    assert network.loads["p_mw"][list(case.loads)].tolist() == [20]


def test_a_three_winding_transformer_and_a_bus_lose_all_their_branches(network):
    case, _ = read(network, "TRIP BRANCH FROM BUS 6 TO BUS 2 TO BUS 5 CKT 1")
    assert lost(network, case) == [f"2-5-6 (winding at {bus})" for bus in "256"]
    assert lost(network, read(network, "DISCONNECT BUS 3")[0]) == ["3-5", "1-3"]


@pytest.mark.parametrize("buses", [(6, 2, 5), (2, 6, 5), (5, 2, 6)])
def test_threewinding_opens_the_winding_at_the_first_bus(network, buses):
    case, _ = read(network, "OPEN THREEWINDING AT BUS {} TO BUS {} TO BUS {} CKT 1".format(*buses))
    assert lost(network, case) == [f"2-5-6 (winding at {buses[0]})"]


def test_shunts_and_changes_become_injections(network):
    case, _ = read(
        network,
        "REMOVE SHUNT FROM BUS 5",
        "INCREASE BUS 3 LOAD BY 10 PERCENT",
        "SET BUS 4 GENERATION TO 40 MW",
    )
    shunt = -12j * abs(network.bus_branch.start[4]) ** 2
    assert case.power == pytest.approx({4: shunt, 2: -9 - 2.5j, 3: -60})


def test_what_is_unknown_or_unsupported_is_reported_with_its_line(network):
    case, warnings = read(
        network,
        "OPEN LINE FROM BUS 3 TO BUS 5",
        "",
        "/ a comment",
        "CLOSE LINE FROM BUS 1 TO BUS 2",
        "OPEN LINE FROM BUS 1 TO BUS 2 CIRCUIT 2",
    )
    assert lost(network, case) == ["3-5"]
    assert [warning.partition(". Contingency ONE CASE")[0] for warning in warnings] == [
        "list.con, line 6: `CLOSE LINE FROM BUS 1 TO BUS 2` is not supported",
        "list.con, line 7: the network has no branch 1-2 with circuit ID 2",
    ]


def test_a_list_of_which_nothing_applies_is_refused(network):
    with pytest.raises(InputError, match="line 3: the network has no machine 9 at bus 4"):
        read(network, "REMOVE MACHINE 9 FROM BUS 4")
    with pytest.raises(InputError, match=r"line 1: .* subsystems are not read"):
        read_contingencies(b"SINGLE BRANCH IN SUBSYSTEM 'A'\nEND", "list.con", network)


def test_in_a_matpower_case_ids_are_places():
    network = small_case()
    case, _ = read(network, "OPEN LINE FROM BUS 20 TO BUS 30 CKT 2", "REMOVE UNIT 1 FROM BUS 45")
    assert lost(network, case) == ["20-30#2"]
    assert network.units.index[list(case.units)].tolist() == ["gen 45"]


def test_powerios_own_list():
    network = load_file(public_file("psse/contingency/resolve_v33.raw"))
    content = public_file("psse/contingency/resolve_cases.con").read_bytes()
    cases, warnings = read_contingencies(content, "cases.con", network)
    assert len(cases) == 15
    lines = [int(warning.split("line ")[1].partition(":")[0]) for warning in warnings]
    assert lines == [18, 24, 33, 56, 59]
    units = [network.units.index[case.units[0]] for case in cases if case.units]
    assert units == ["gen 1", "gen 2#3", "gen 2"]


MONITORED = b"""MONITOR BRANCHES
3 5
1 9 1
END
MONITOR INTERFACE 'WEST' RATING 200 MW
2 1 A
3 1 1
END
MONITOR INTERFACE SOUTH
1 3
END
END
"""


def test_monitored_branches_and_interfaces(network):
    monitored, warnings = read_monitored(MONITORED, "list.mon", network)
    assert monitored.select(None, "here") == ["3-5#1"]
    assert monitored.select("west", "here") == ["2-1#A", "3-1#1"]
    assert warnings[0].startswith("list.mon, line 3: the network has no branch 1-9")
    assert "interfaces' ratings" in warnings[1]
    with pytest.raises(InputError, match=r"here: has no interface EAST\. It has: WEST, SOUTH"):
        monitored.select("EAST", "here")


def interface(network, *lines):
    text = "\n".join(["MONITOR INTERFACE A", *lines, "END", "MONITOR INTERFACE B\n1 3\nEND\nEND"])
    return read_monitored(text.encode(), "list.mon", network)


@pytest.mark.parametrize("line", ["5 2 6 1", "5 6 2", "5, 2, 6, '1 ' / the city's winding"])
@pytest.mark.parametrize("beside", ["", "\n5,2,'1',0,0.5\n5,6,'1',0,0.5"], ids=["alone", "lines"])
def test_a_three_winding_transformer_is_metered_at_its_first_bus(line, beside):
    network = raw_case(branch=SECTIONS["branch"] + beside)
    monitored, warnings = interface(network, line)
    (name,) = monitored.select("A", "here")
    (end,) = network.names.branch(name).ends
    assert (network.bus_branch.branch_names[end], warnings) == ("2-5-6 (winding at 5)", [])


def test_an_interface_with_a_line_that_cannot_be_read_is_refused(network):
    monitored, warnings = interface(network, "1 2 A", "TIES FROM AREA 1")
    assert warnings == ["list.mon, line 3: `TIES FROM AREA 1` is not understood"]
    assert monitored.select("B", "here") == ["1-3#1"]
    with pytest.raises(InputError, match=r"here: list.mon, line 3: .* flow of A cannot be known"):
        monitored.select("A", "here")
