import json

import jsonschema
import pytest
import yaml

from gridmargin.common.errors import InputError
from gridmargin.study import BUILT_IN_FOLDER, load_study
from gridmargin.study.inputs import load_grid
from gridmargin.study.loading import json_schema
from support import ROOT
from support.studies import write_study

GOOD = """\
name: Süd
timezone: Europe/Oslo
network: grids/case.m
transfer:
  shift: capacity
flowgates:
  tie:
    branches: [1-7, 2-7]
    source: {areas: [NO]}
    sink: {buses: [010]}
"""


@pytest.fixture
def load(tmp_path):
    def load(content, warnings=None):
        path = tmp_path / "study.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_study(str(path), warnings=warnings)

    return load


def test_names_stay_as_typed_and_paths_are_beside_the_file(load, tmp_path):
    study = load(GOOD)
    assert study.flowgates["tie"].source.areas == ["NO"]
    assert study.flowgates["tie"].sink.buses == ["010"]
    assert study.network == str(tmp_path / "grids/case.m")
    assert study.submodels == {"all": ["tie"]}


@pytest.mark.parametrize(
    "variant",
    [
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        GOOD.replace("\n", "\r\n"),
        GOOD.replace(": ", ":\xa0"),
        GOOD.replace("ü", "u\u0308"),
        GOOD.replace("capacity", "Capacity").replace("Europe/Oslo", "europe/oslo"),
        GOOD.replace("grids/", "grids\\"),
        GOOD + "uncertainty:\nsubmodels:\nmodel:\n",
        "---\n# a title\n" + GOOD,
    ],
    ids=range(9),
)
def test_an_ordinary_variant_is_the_same_study(load, variant):
    assert load(variant) == load(GOOD)


def test_an_assumed_code_page_is_pointed_out(load):
    warnings = []
    assert load(GOOD.encode("cp1252"), warnings).name == "Süd"
    assert "If 'Süd' is garbled" in warnings[0]


def test_every_problem_is_reported_at_once_with_its_line(load):
    text = GOOD.replace("Oslo", "Olso").replace("shift", "shfit") + (
        "    gamma: 70\n    contingencies: 1-7\n  TIE: {branches: [1-2]}\n"
        "submodels:\n  desk: [tye]\ndispatch:\n  load: {file: a.csv, scale: big}\n"
    )
    with pytest.raises(InputError) as error:
        load(text)
    assert [line.strip() for line in str(error.value).splitlines()[1:]] == [
        "line 2: timezone: 'Europe/Olso' is not an IANA time zone (did you mean 'Europe/Oslo'?)",
        "line 5: transfer.shfit: unknown key (did you mean 'shift'?)",
        "line 11: flowgates.tie.gamma: must be less than or equal to 1, not '70'",
        "line 12: flowgates.tie.contingencies: must be a list, such as [a, b], not '1-7'",
        "line 13: 'TIE' is already on line 7",
        "line 15: submodels: in 'desk', there is no flowgate 'tye' (did you mean 'tie'?)",
        "line 17: dispatch.load.scale: must be a number, such as 0.5, not 'big'",
    ]


def test_flowgates_can_share_keys_through_an_anchor(load):
    study = load(GOOD.replace("tie:", "tie: &tie") + "  other: {<<: *tie, gamma: 0.5}\n")
    assert study.flowgates["other"] == study.flowgates["tie"].model_copy(update={"gamma": 0.5})


LAUGHS = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(9))
REFUSED = {
    "is not a study": "",
    "line 5: not valid YAML.*not tabs": GOOD.replace("  shift", "\tshift"),
    "put quotes around": GOOD + "dispatchable: [*_CT_*]\n",
    "line 3: network: a path can hold {date}": GOOD.replace("case.m", "{day}.m"),
    "needs a newer gridmargin": "format_version: 2\n" + GOOD,
    "more than 20 levels of nesting": "name: " + "[" * 100,
    "20 levels": "name: &loop [*loop]",
    "more than 200,000 values, counting aliases": LAUGHS,
    "more than 1,048,576 bytes": GOOD + "#" * 2**20,
    "name: must be text": GOOD.replace("Süd", "!!python/object/apply:os.getcwd []"),
    "one line of printable text": GOOD.replace("Süd", '"a\\nb"'),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_file_that_is_no_study_is_refused(load, cause):
    with pytest.raises(InputError, match=cause):
        load(REFUSED[cause])


def test_the_published_schema_is_the_present_one():
    assert (ROOT / "docs/study.schema.json").read_text(encoding="utf-8") == json_schema()


@pytest.mark.parametrize(
    "path",
    [
        BUILT_IN_FOLDER / "study.yaml",
        ROOT / "examples/rts-gmlc/study.yaml",
    ],
    ids=["built-in", "rts-gmlc"],
)
def test_an_editor_accepts_a_good_study_and_marks_a_bad_key(path):
    schema, study = json.loads(json_schema()), yaml.safe_load(path.read_bytes())
    jsonschema.validate(study, schema)
    with pytest.raises(jsonschema.ValidationError, match="flowgate"):
        jsonschema.validate(study | {"flowgate": {}}, schema)


def test_horizons_are_in_order_and_hold_15(tmp_path):
    assert load_study(write_study(tmp_path, horizons=[120, 30, 30])).horizons == [15, 30, 120]
    with pytest.raises(InputError, match="horizons: must be a multiple of 15"):
        load_study(write_study(tmp_path, horizons=[20]))


def test_an_unknown_branch_is_reported_with_its_line(tmp_path):
    path = write_study(tmp_path, flowgates={"tie": {"branches": ["1-7", "1-9"]}})
    line = (tmp_path / "study.yaml").read_text().splitlines().index("    - 1-9") + 1
    with pytest.raises(InputError, match=f"branches, line {line}: .*no branch 1-9"):
        load_grid(path)
