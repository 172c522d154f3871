"""Packed network files, and folders and zips of them that each describe one instant."""

import gzip
import io
import re
import time
import zipfile

import pandas as pd
import pytest

from gridmargin.common.errors import InputError, MissingInputError
from gridmargin.grid.formats import files, load_network
from gridmargin.grid.formats.cases import holds_cases, read_cases
from gridmargin.grid.formats.files import fetch_network, unzipped, zipped
from gridmargin.study import BUILT_IN_FOLDER
from gridmargin.tables import Sources
from support.public_data import network_file, public_file

CASE9 = network_file("matpower:case9").read_bytes()
PARIS = "Europe/Paris"
STATES = b"time,p:1,vm:1\n2026-12-25 10:15,1,1\n"


def case9(load_mw):
    return CASE9.replace(b"5\t1\t90\t30", b"5\t1\t%d\t30" % load_mw)


def write(folder, contents):
    for name, content in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return str(folder)


def times_and_loads(cases):
    return [(f"{time:%H:%M}", round(network.loads["p_mw"].iloc[0])) for time, network in cases]


def example(hour, load_mw):
    pypowsybl = pytest.importorskip("pypowsybl")
    grid = pypowsybl.network.create_eurostag_tutorial_example1_network()
    grid.update_loads(id="LOAD", p0=load_mw)
    text = re.sub('caseDate="[^"]*"', f'caseDate="2026-12-25T{hour}:00Z"', grid.save_to_string())
    return pypowsybl.network.load_from_string("grid.xiidm", text)


def profiles(hour, load_mw):
    content = example(hour, load_mw).save_to_binary_buffer("CGMES").getvalue()
    return {name.rpartition("_")[2]: text for name, text in unzipped(content, "").items()}


@pytest.mark.parametrize("name", ["case9.m.gz", "CASE9.M.GZ", "case9.m", "upload"])
def test_a_gzipped_network_is_read_under_any_name(name):
    assert load_network(gzip.compress(CASE9), name).loads["p_mw"].tolist() == [90, 100, 125]


@pytest.mark.parametrize(
    "file", ["psse/IEEE_24_bus_rev35.raw", "ucte/simple-eu-xnode.uct", "equipped/network.json"]
)
def test_the_content_tells_the_format(file):
    content = public_file(file).read_bytes()
    assert holds_cases(gzip.compress(content), "the request")
    assert files.unpack_network(gzip.compress(content), "-") == (content, file.rpartition(".")[2])


def test_a_zip_of_one_network_is_that_network():
    assert len(load_network(zipped({"a/case9.m": CASE9, "README": b""}), "a.zip").buses) == 9
    with pytest.raises(InputError, match=r"holds several networks, where one is needed: a.m, b.m"):
        load_network(zipped({"a.m": CASE9, "b.m": CASE9}), "a.zip")


def test_a_gzip_is_unpacked_within_the_limit(monkeypatch):
    with pytest.raises(InputError, match=r"a.m.gz: not a readable gzip"):
        load_network(gzip.compress(CASE9)[:-20], "a.m.gz")
    monkeypatch.setattr(files, "MOST_NETWORK_BYTES", 100_000)
    with pytest.raises(InputError, match="more than 100,000 bytes unpacked"):
        load_network(gzip.compress(b" " * 200_000), "a.m.gz")


def test_a_huge_file_is_refused_before_it_is_read(tmp_path):
    with (path := tmp_path / "20261225_1015.raw").open("wb") as file:
        file.truncate(3 * 2**30)
    with pytest.raises(InputError, match="more than 1,073,741,824 bytes"):
        fetch_network(str(path), Sources())
    with pytest.raises(InputError, match="more than 1,073,741,824 bytes"):
        read_cases(str(tmp_path), "cases", "UTC")


@pytest.mark.parametrize("suffix", ["m", "raw", "rawx", "json", "xiidm", "uct"])
@pytest.mark.parametrize("junk", [bytes(range(256)), b"lorem ipsum\n"])
def test_large_junk_is_refused_quickly(suffix, junk):
    content, start = junk * (20_000_000 // len(junk)), time.process_time()
    with pytest.raises(InputError, match=r"holds binary data|does not begin as"):
        load_network(content, f"junk.{suffix}")
    assert time.process_time() - start < 2


def test_tables_are_told_from_networks(tmp_path):
    workbook = io.BytesIO()
    pd.DataFrame({"time": [1]}).to_parquet(parquet := io.BytesIO())
    with zipfile.ZipFile(workbook, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook xmlns='a'/>")
    records = b'[{"time": "2026-12-25 10:15", "p:1": 1}]'
    tables = [STATES, records, parquet.getvalue(), workbook.getvalue(), b"", b"PK\x03\x04"]
    tables += [gzip.compress(STATES), zipped({"20261225_1015.json": records})]
    assert not any(holds_cases(table, "the request") for table in tables)
    pandapower = (BUILT_IN_FOLDER / "network.json").read_bytes()
    networks = [
        CASE9,
        pandapower,
        zipped({"a.zip": zipped({"a.json.gz": gzip.compress(pandapower)})}),
    ]
    assert all(holds_cases(network, "the request") for network in networks)
    write(tmp_path, {"cases/a.json": pandapower, "states/a.json": records})
    for place, expected in (("cases", True), ("c*/*.json", True), ("states", False), ("no", False)):
        assert holds_cases(str(tmp_path / place), place) is expected


def test_a_folder_a_pattern_and_a_zip_give_the_same_cases(tmp_path):
    contents = {
        "b_20261225_1000.m": case9(80),
        "a_20261225_1100.m.gz": gzip.compress(case9(85)),
        "late/20261225_1200.zip": zipped({"grid.m": case9(95)}),
        "README.md": b"The plan",
        ".hidden": b"",
    }
    folder = write(tmp_path, contents)
    for source in (folder, f"{folder}/*", zipped(contents)):
        cases = read_cases(source, "plan", PARIS)
        assert times_and_loads(cases) == [("10:00", 80), ("11:00", 85), ("12:00", 95)]
        assert re.search(r"are ignored: \S*README.md$", cases[0].network.warnings[-1])


def test_only_the_wanted_cases_are_read_and_kept(tmp_path):
    contents = {
        "20261225_1000.m": CASE9,
        "20261226_1000.m": b"junk",
        "20261227_1000.zip": b"PK\3\4",
    }
    sources, folder = Sources(), write(tmp_path, contents)
    assert len(read_cases(folder, "plan", PARIS, sources, lambda time: time.day == 25)) == 1
    assert sources.pulled == {f"{folder}/20261225_1000.m": CASE9}


@pytest.mark.parametrize(
    ("name", "utc"),
    [
        ("20261225_1015.m", "2026-12-25 09:15"),
        ("grid 2026-12-25T10-15-30.m", "2026-12-25 09:15:30"),
        ("ems_202612251015_v2.m", "2026-12-25 09:15"),
        ("20261225T1015Z.m", "2026-12-25 10:15"),
        ("2026-12-25T10:15-05:00.m", "2026-12-25 15:15"),
        ("20261225_1000-1100.m", "2026-12-25 09:00"),
        ("2026/12/25/10h15.m", "2026-12-25 09:15"),
        ("20261225_2400.m", "2026-12-25 23:00"),
        ("20261025_0230+0200.m", "2026-10-25 00:30"),
        ("20261025_0230+01.m", "2026-10-25 01:30"),
    ],
)
def test_the_time_in_a_name(name, utc):
    assert read_cases(CASE9, name, PARIS)[0].time == pd.Timestamp(utc, tz="UTC")


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"case9.m": CASE9}, "case9.m: neither the file nor its name gives a time"),
        ({"20260329_0230.m": CASE9}, "a time that exists in Europe/Paris"),
        ({"20261025_0230.m": CASE9}, "could be 2026-10-25 02:30 CEST or 2026-10-25 02:30 CET"),
        (
            {"20261225_1000.m": CASE9, "20261225_0900Z.m": CASE9},
            r"0900Z.m and \S*1000.m are both for 2026-12-25 10:00 CET",
        ),
        ({"20261225_1000.m": CASE9, "20261225_1100.json": b""}, "20261225_1100.json: "),
        ({"20261225_1100.zip": zipped({"a.m": CASE9})[:-30]}, "1100.zip: not a readable zip"),
    ],
)
def test_cases_that_are_refused(tmp_path, contents, message):
    with pytest.raises(InputError, match=message):
        read_cases(write(tmp_path, contents), "plan", PARIS)


def test_cases_that_are_not_there_may_yet_arrive(tmp_path):
    for source, message in (
        ("", "is empty"),
        ("*.m", "no file matches"),
        ("a.zip", "no such file"),
    ):
        with pytest.raises(MissingInputError, match=message):
            read_cases(str(tmp_path / source), "plan", PARIS)
    with pytest.raises(MissingInputError, match=r"holds no network files, but only notes.txt"):
        read_cases(zipped({"notes.txt": b"late"}), "plan", PARIS)


def test_the_time_in_a_file_holds_before_the_one_in_its_name():
    content = example("10:00", 600.0).save_to_string().encode()
    ((time, network),) = read_cases(content, "20261225_1000.xiidm", PARIS)
    assert time == pd.Timestamp("2026-12-25 10:00", tz="UTC")
    assert "11:00 CET, which is used, but its name says 2026-12-25 10:00" in network.warnings[-1]
    assert "name says" not in str(read_cases(content, "20261225_1100.xiidm", PARIS)[0][1].warnings)


def ucte(country, generation_mw, load_mw):
    """A country of one node, with a line to the X-node that it shares with its neighbour."""
    node = f"{country[0]}NODE_1 "
    return (
        f"##C 2007.05.01\n##N\n##Z{country}\n{node}              0 2 400.00 {load_mw:7.2f} 0.00000 "
        f"{-generation_mw:7.2f} 0.00000 0.00000 -900.00 500.000 -500.00\n"
        "##ZXX\nXEAST_11              0 0        0.00000 0.00000 0.00000 0.00000\n"
        f"##L\n{node} XEAST_11 1 0 1.0000 12.000 80.00000   2000\n"
    ).encode()


def test_the_ucte_files_of_several_countries_are_one_case(tmp_path):
    pytest.importorskip("pypowsybl")
    contents = {
        f"{hour}/20261225_{hour}30_FO5_{country}0.uct": ucte(country, 200, load_mw)
        for hour, shift in ((10, 50), (11, 80))
        for country, load_mw in (("BE", 200 + shift), ("FR", 200 - shift))
    }
    cases = read_cases(write(tmp_path, contents), "plan", PARIS)
    assert times_and_loads(cases) == [("10:30", 250), ("11:30", 280)]
    folder = load_network(*fetch_network(str(tmp_path / "10"), Sources()))
    assert folder.loads["p_mw"].tolist() == cases[0].network.loads["p_mw"].tolist()
    assert sorted(folder.loads["p_mw"][folder.loads["p_mw"] != 0]) == [150, 250]


def test_cgmes_files_are_sorted_into_models():
    models = {"a": profiles("10:00", 500.0), "b": profiles("11:00", 550.0)}
    assert times_and_loads(read_cases(zipped(models["a"]), "a.zip", "UTC")) == [("10:00", 500)]
    each = [(key, kind, text) for key, model in models.items() for kind, text in model.items()]
    sharing = {f"{key}_{kind}": text for key, kind, text in each if (key, kind) != ("b", "EQ.xml")}
    layouts = [
        {f"{key}.zip": zipped(model) for key, model in models.items()},
        {f"{key}/{kind}": text for key, kind, text in each},
        sharing,
        {f"{name[:-4]}.zip": zipped({name: text}) for name, text in sharing.items()},
    ]
    for layout in layouts:
        cases = read_cases(zipped(layout), "plan.zip", "UTC")
        assert times_and_loads(cases) == [("10:00", 500), ("11:00", 550)]
    with pytest.raises(InputError, match="for the same scenario time"):
        read_cases(zipped({"a.zip": zipped(models["a"]), "c.zip": zipped(models["a"])}), "-", "UTC")
