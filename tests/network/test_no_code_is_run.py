"""A pandapower file can name modules, objects and paths. None is imported, built or opened."""

import json
import sys

import pandapower as pp
import pytest
from pandapower.control import ContinuousTapControl

from gridmargin.common.errors import InputError
from gridmargin.grid.formats import load_network
from support.nets import load_net, measure, substation_net

SAVED = pp.to_json(substation_net())
PLANTED = {"_module": "planted", "_class": "Thing", "_object": "{}"}


@pytest.fixture
def trace(tmp_path, monkeypatch):
    """The file that the module `planted` leaves when it is imported."""
    trace = tmp_path / "imported"
    (tmp_path / "planted.py").write_text(f"open({str(trace)!r}, 'w').close()\nclass Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    yield trace
    sys.modules.pop("planted", None)


def at_top(net, entry):
    net["name"] = entry


def in_a_cell(net, entry):
    table = json.loads(net["load"]["_object"])
    table["data"][0][0] = entry
    net["load"]["_object"] = json.dumps(table)


def planted_file(place, entry):
    document = json.loads(SAVED)
    place(document["_object"], entry)
    return json.dumps(document)


def test_pandapowers_own_reader_would_import_the_module(trace):
    with pytest.raises(Exception, match="not allowed"):
        pp.from_json_string(planted_file(at_top, PLANTED))
    assert trace.exists()


@pytest.mark.parametrize("place", [at_top, in_a_cell])
def test_a_foreign_module_is_refused_and_not_imported(trace, place):
    with pytest.raises(InputError, match=r"net\.json.*planted\.Thing.*never run"):
        load_network(planted_file(place, PLANTED).encode(), "net.json")
    assert not trace.exists()


@pytest.mark.parametrize("place", [at_top, in_a_cell])
def test_a_module_hidden_inside_one_of_pandapowers_objects_is_not_imported(trace, place):
    wrapper = {
        "_module": "pandapower.control.basic_controller",
        "_class": "Controller",
        "_object": json.dumps({"inner": PLANTED}),
    }
    network = load_network(planted_file(place, wrapper).encode(), "net.json")
    assert len(network.loads) == 6
    assert not trace.exists()


def test_a_path_in_place_of_a_table_is_not_opened(tmp_path):
    document = json.loads(SAVED)
    (tmp_path / "load.json").write_text(document["_object"]["load"]["_object"])
    document["_object"]["load"]["_object"] = str(tmp_path / "load.json")
    with pytest.raises(InputError, match="table load: not valid JSON"):
        load_network(json.dumps(document).encode(), "net.json")


def test_controllers_change_nothing_unless_the_study_asks_for_them():
    net = pp.from_json_string(SAVED)
    plain = measure(load_net(net))
    ContinuousTapControl(net, 0, 1.0)
    network = load_net(net)
    assert measure(network) == plain
    assert "stay as saved unless `transfer.controls`" in network.warnings[0]


@pytest.mark.parametrize(
    "content", [b"", b"[]", b'{"bus": 3}', b"\xff\xfe\x00", pytest.param(b"[" * 100_000, id="deep")]
)
def test_other_json_is_refused(content):
    with pytest.raises(InputError, match=r"net\.json: not (valid JSON|a pandapower net)"):
        load_network(content, "net.json")
