"""Numbers that were read well, but cannot be meant."""

import re

import pytest

from gridmargin.common.errors import InputError, MissingInputError
from support.studies import GATE, own_inputs

GOOD = {"generation": {"gen 1": 100, "gen 2": 60, "gen 2#2": 40}, "load": {"1": 50, "2": 150}}


def but(name, **changes):
    return {name: GOOD[name] | changes}


REFUSED = [
    ({"generation": {"gen 1": 100, "gne 2": 60, "gen 2#2": 40}}, "'gne 2' (did you mean 'gen 2'?)"),
    ({"generation": {"gen 1": 100, "Alder": 60, "gen 2#2": 40}}, "nothing is given for 'gen 2'"),
    ({"generation": {"Alder": 200}}, "The network has 'gen 1', 'gen 2', 'gen 2#2'"),
    ({"generation": {"1": 100, "2": 100}}, "(did you mean 'gen 1'?)"),
    (but("generation", **{"gen 3": 5}), "no unit matches 'gen 3'"),
    (but("generation", GEN_1=100), "'gen 1' and 'GEN_1' both stand for"),
    (but("generation", **{"gen 2": 600}), "600.0 MW at 00:00 is above the unit's maximum of 100.0"),
    (but("generation", **{"gen 1": 20}), "far from load in 96 intervals: 120 MW against 200 MW"),
    (but("generation", **{"gen 2": ""}), "column 'gen 2': is empty all day"),
    ({"generation": {k: 1000 * v for k, v in GOOD["generation"].items()}}, "`scale: 0.001`"),
    ({"generation": {k: v / 1000 for k, v in GOOD["generation"].items()}}, "`scale`"),
    ({"load": {"total": 200_000}}, "If they are in kW, set `scale: 0.001`"),
    ({"load": {"total": 0.2}}, "If they are in GW, set `scale: 1000`"),
    ({"load": {"Total Load": 200, "Day-ahead forecast": 190}}, "`columns: {HEADER: total}`"),
    ({"load": {"total": -200}}, "`scale: -1`"),
    ({"load": {"total": [200] * 23 + [0]}}, "the load is 0 MW at 23:00"),
    ({"load": {"2": 50, "7": 100, "8": 50}}, "'7' (did you mean 'bus 7'?)"),
    ({"load": {"1": 50, "Southern": 150}}, "no area or bus matches 'Southern'"),
    ({"load": {"total": 200, "bus 7": 100}}, "'total' overlaps 'bus 7'"),
    (but("load", **{"bus 1": 5}), "has no load there"),
    ({"commitment": {"gen 2": 60}}, "row 2, column 'gen 2': a commitment is 0 or 1, not 60"),
    ({"links": {"1-8": 10_000}}, "`scale: 0.001`"),
    ({"links": {"1-8": 10, "8-1": -10}}, "are one link"),
    ({"links": {"1-7": 10}}, "matches any DC link"),
]


@pytest.mark.parametrize(("tables", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_nonsense_is_refused_with_its_file_and_cause(tmp_path, tables, cause):
    with pytest.raises(
        InputError, match=rf"{next(iter(tables))}\.csv.*{re.escape(cause)}"
    ) as error:
        own_inputs(tmp_path, GOOD | tables)
    assert not isinstance(error.value, MissingInputError)


BACKWARD = {"branches": ["7-1", "7-2"], "source": {"buses": [2]}, "sink": {"buses": [2]}}
DOUBTED = [
    (but("generation", **{"gen 1": 55, "gen 2": 105}), {}, "above the unit's maximum"),
    (but("generation", **{"gen 1": 70}), {}, "generation is far from load"),
    (but("generation", **{"gen 1": 160, "gen 2#2": -20}), {}, "'gen 2#2' draw more power"),
    (but("load", total=300), {}, "'total' is not the sum of '1', '2'"),
    ({}, {"flowgates": {"tie": BACKWARD}}, "runs against its flow all day"),
    ({}, {"flowgates": {"tie": GATE | {"branches": ["1-7"]}}}, "do not separate"),
    ({}, {"dispatchable": ["gen*", "*_CT_*"]}, "'*_CT_*' matches no unit"),
]


@pytest.mark.parametrize(("tables", "keys", "cause"), DOUBTED, ids=[case[2] for case in DOUBTED])
def test_what_is_doubtful_gets_one_warning(tmp_path, tables, keys, cause):
    assert sum(cause in w for w in own_inputs(tmp_path, GOOD | tables, **keys).warnings) == 1


def test_a_sound_dispatch_gets_no_warning(tmp_path):
    assert own_inputs(tmp_path, GOOD).warnings == []


def test_a_slipped_decimal_in_the_load_is_pointed_out(tmp_path):
    inputs = own_inputs(tmp_path, {"load": {"total": [200] * 9 + [9000] + [200] * 14}})
    text = "\n".join(inputs.warnings)
    assert "jumps to 9,000 MW at 09:00" in text
    assert "no power-flow solution in 4 intervals, first at 09:00" in text


def test_a_flowgate_that_no_submodel_holds_is_warned_about(tmp_path):
    keys = {"flowgates": {"tie": GATE, "spare": GATE}, "submodels": {"main": ["tie"]}}
    inputs = own_inputs(tmp_path, {"load": {"total": 200}}, **keys)
    [warning] = inputs.warnings
    assert warning.startswith("study own, submodels: leave out 'spare', which no Ω will cover.")
