"""Of CGMES, XIIDM and UCTE files, the right ones are read, and nothing is lost in silence."""

import re
from pathlib import Path

import pypowsybl
import pytest

from gridmargin.common.errors import InputError
from gridmargin.grid.formats import load_network
from gridmargin.grid.formats.files import unzipped, zipped
from support.nets import load_file, measure, solve_saved
from support.public_data import public_file

CASES = Path(__file__).parent / "powsybl_cases"
TIE = {
    "branches": ["HILL-TOWN", "LAKE-PORT"],
    "source": {"buses": ["HILL", "LAKE"]},
    "sink": {"buses": ["TOWN", "PORT"]},
}
OLD_SSH, NEW_SSH = "file_SSH.xml", "file_SSH_2.xml"
MVA_PER_AMPERE = 3**0.5 * 380 / 1000


def files_of(case):
    return {path.name: path.read_text() for path in (CASES / case).rglob("*.*")}


def load(files):
    return load_network(zipped({name: text.encode() for name, text in files.items()}), "grid.zip")


def edited(files, name, pattern, replacement=""):
    text, count = re.subn(pattern, replacement, files[name], count=1, flags=re.S)
    assert count == 1
    return files | {name: text}


def without(files, name):
    return {other: text for other, text in files.items() if other != name}


def warning(network, words):
    (found,) = [text for text in network.warnings if words in text]
    return found


@pytest.mark.parametrize("old_name", ["a_SSH.xml", "z_SSH.xml"])
def test_a_superseded_ssh_is_not_read_whatever_its_name(old_name):
    files = files_of("cgmes-superseded-ssh")
    network = load(without(files, OLD_SSH) | {old_name: files[OLD_SSH]})
    solution = solve_saved(network, TIE)
    assert solution.flow_mw[0, 0] == pytest.approx(304.4, abs=0.3)
    assert solution.ttc_mw[0, 0] == pytest.approx(316.5, abs=0.6)
    assert old_name in warning(network, "superseded")


def test_a_solved_state_of_superseded_set_points_is_not_read():
    source = pypowsybl.network.create_eurostag_tutorial_example1_network()
    pypowsybl.loadflow.run_ac(source)
    exported = unzipped(source.save_to_binary_buffer("CGMES").getvalue(), "")
    files = {name: content.decode() for name, content in exported.items()}
    old_id = re.search(r'FullModel rdf:about="([^"]+)"', files[OLD_SSH])[1]
    header = f'FullModel rdf:about="urn:uuid:new"><md:Model.Supersedes rdf:resource="{old_id}"/>'
    files[NEW_SSH] = files[OLD_SSH].replace("Consumer.p>600<", "Consumer.p>500<")
    network = load(edited(files, NEW_SSH, r'FullModel rdf:about="[^"]+">', header))
    assert network.loads["p_mw"].tolist() == [500]
    assert "file_SV.xml" in warning(network, "superseded")


@pytest.mark.parametrize("kind", ["SSH", "TP", "EQ"])
def test_two_versions_of_which_neither_supersedes_the_other_are_refused(kind):
    files = without(files_of("cgmes-superseded-ssh"), NEW_SSH)
    files["other.xml"] = files[f"file_{kind}.xml"]
    files = edited(files, "other.xml", r'FullModel rdf:about="', r"\g<0>other")
    with pytest.raises(InputError, match=f"file_{kind}.xml and other.xml are both {kind} files"):
        load(files)


def test_a_file_that_is_sent_twice_is_read_once():
    files = without(files_of("cgmes-superseded-ssh"), OLD_SSH)
    network = load(files | {"copy.xml": files[NEW_SSH]})
    assert network.loads["p_mw"].sum() == 350


def test_a_difference_model_is_refused():
    files = files_of("cgmes-superseded-ssh")
    files[NEW_SSH] = files[NEW_SSH].replace("FullModel", "DifferenceModel")
    with pytest.raises(InputError, match=f"{NEW_SSH}: is a difference model"):
        load(files)


@pytest.mark.parametrize(
    ("pattern", "named"),
    [
        (r"<cim:ACLineSegment.x>.*?</cim:ACLineSegment.x>", "ACLineSegment L_HILL_LAKE"),
        (r'<cim:Terminal rdf:ID="_L_HILL_TOWN_ACLS_T_2">.*?</cim:Terminal>', "Segment L_HILL_TOWN"),
        (r"<cim:CurrentLimit.value>.*?</cim:CurrentLimit.value>", "L_HILL_TOWN (no value)"),
        (r"<cim:OperationalLimit.OperationalLimitType [^>]*>", "L_HILL_TOWN (500 A)"),
        (r"<cim:OperationalLimitSet.Terminal [^>]*>", "PATL (500 A)"),
    ],
)
def test_what_pypowsybl_skips_is_named(pattern, named):
    files = without(files_of("cgmes-superseded-ssh"), OLD_SSH)
    assert not any("not used" in text or "left out" in text for text in load(files).warnings)
    assert warning(load(edited(files, "file_EQ.xml", pattern)), named)


def test_where_no_limit_set_is_selected_the_lowest_holds():
    network = load(files_of("cgmes-two-limit-sets"))
    assert solve_saved(network, TIE).ttc_mw[0, 0] == pytest.approx(327.6, abs=0.6)
    assert "L_HILL_TOWN" in warning(network, "limit sets, so the lowest holds")


def ratings_of_a_line(limits):
    """In A, at its two ends. A limit is its set, end, amperes and seconds. Set A holds."""
    grid = pypowsybl.network.create_eurostag_tutorial_example1_network()
    sets, sides, values, seconds = map(list, zip(*limits, strict=True))
    grid.create_loading_limits(
        element_id=["NHV1_NHV2_1"] * len(sets),
        group_name=sets,
        side=[("ONE", "TWO")[side - 1] for side in sides],
        name=[str(duration) for duration in seconds],
        type=["CURRENT"] * len(sets),
        value=list(map(float, values)),
        acceptable_duration=seconds,
    )
    grid.update_lines(id="NHV1_NHV2_1", selected_limits_group_1="A", selected_limits_group_2="A")
    line = load_network(grid.save_to_string("XIIDM").encode(), "a.xiidm").grid.branches.iloc[0]
    columns = ["start_rating", "end_rating", "start_emergency_rating", "end_emergency_rating"]
    return [round(mva / MVA_PER_AMPERE) for mva in line[columns]]


@pytest.mark.parametrize(
    ("far_end", "amperes"),
    [
        ([("A", 2, 1000, -1)], [1000, 1000, 1200, 1200]),
        ([("A", 2, 900, -1)], [1000, 900, 1200, 900]),
        ([("A", 2, 1000, -1), ("A", 2, 1500, 60)], [1000, 1000, 1200, 1000]),
        ([("A", 2, 1000, -1), ("B", 2, 500, -1)], [1000, 1000, 1200, 1200]),
    ],
    ids=["same", "another permanent limit", "its own temporary limits", "a set not selected"],
)
def test_temporary_limits_at_one_end_hold_for_both_if_the_permanent_ones_agree(far_end, amperes):
    near_end = [("A", 1, 1000, -1), ("A", 1, 1200, 1200)]
    assert ratings_of_a_line([*near_end, *far_end]) == amperes


def test_the_ucte_files_of_two_countries_are_joined_at_their_x_nodes():
    network = load(files_of("ucte-two-countries"))
    tie = {
        "branches": ["FHILL_21-XHI_TO21", "FLAKE_21-XLA_PO21"],
        "source": {"areas": ["FR"]},
        "sink": {"areas": ["ES"]},
    }
    assert solve_saved(network, tie).ttc_mw[0, 0] == pytest.approx(325.8, abs=0.6)
    assert not any("across the boundary" in text for text in network.warnings)


@pytest.mark.parametrize(
    ("pattern", "replacement", "message"),
    [
        (
            r"FHILL_21 FLAKE_21.*?\n",
            r"\g<0>\g<0>",
            "line 12: FHILL_21 FLAKE_21 1 is given a second",
        ),
        ("FHILL_21 FLAKE_21", "FHILL_21 FPOND_21", "line 11: the file has no node FPOND_21"),
        ("FLAKE_21 LAKE", "ETOWN_21 LAKE", "ETOWN_21 is given a second time, after grid.zip, es"),
    ],
)
def test_a_ucte_record_that_would_be_lost_is_refused(pattern, replacement, message):
    with pytest.raises(InputError, match=f"^grid.zip, fr.uct, .*{message}"):
        load(edited(files_of("ucte-two-countries"), "fr.uct", pattern, replacement))


def test_the_limit_of_a_ucte_busbar_coupler_is_named_as_unused():
    files = edited(files_of("ucte-two-countries"), "es.uct", "EPORT_21 1 0", "EPORT_21 1 2")
    assert "ETOWN_21 EPORT_21 1" in warning(load(files), "whose limits are not used")


def test_several_xiidm_files_are_not_one_network():
    with pytest.raises(InputError, match=r"holds several networks.*a\.xiidm, b\.xiidm"):
        load({"a.xiidm": "<a/>", "b.xiidm": "<b/>"})


def test_a_battery_is_a_unit():
    grid = pypowsybl.network.create_eurostag_tutorial_example1_network()
    place = {"voltage_level_id": "VLLOAD", "bus_id": "NLOAD"}
    grid.create_batteries(id="B", min_p=-50, max_p=50, target_p=20, local_target_q=5, **place)
    units = load_network(grid.save_to_string("XIIDM").encode(), "a.xiidm").units
    assert units.loc["B", ["bus", "q_mvar", "max_mw"]].tolist() == ["NLOAD", 5, 50]


def test_svedala_has_its_saved_solution_within_the_mvar_limits():
    """Five of its units are saved at their least Mvar, with a voltage below their target."""
    network = load_file(public_file("cgmes/Svedala.zip"))
    measured = measure(network, flowgate={"branches": ["CL13"]}, limits=["reactive"])
    assert measured["flow:CL13"] == pytest.approx(684.07, abs=0.2)
    assert measured["vm:FT47_A20_ERIKSHA"] == pytest.approx(22.63 / 20, abs=0.001)
    assert "RUTHUVUD_G1" in warning(network, "the solved voltage is held")
    assert not any("differs from the saved solution" in text for text in network.warnings)
