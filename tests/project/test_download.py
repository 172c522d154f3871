"""The examples' downloads, against a local server."""

import base64
import hashlib
import runpy
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
import yaml

from gridmargin.study.inputs import load_inputs
from support import ROOT
from support.public_data import public_file

EXAMPLE = ROOT / "examples/rts-gmlc"
PINNED = [line.split() for line in (EXAMPLE / "registry.txt").read_text().splitlines()[1:]]
CUT = b"Year,Month,Day,Period,1\n2020,4,1,1,5\n2020,7,11,24,6\n"
WHOLE = CUT.replace(b"2020,4", b"2020,3,31,24,4\n2020,4") + b"2020,7,12,1,7\n"


@pytest.fixture
def source(tmp_path):
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def download(tmp_path, source):
    (tmp_path / "Load").mkdir()
    registry = tmp_path / "registry.txt"
    registry.write_text(f"load.csv {hashlib.sha256(CUT).hexdigest()} Load/load.csv\n")
    command = [sys.executable, EXAMPLE / "download.py", tmp_path / "data", "--source", source]
    return lambda: subprocess.run(
        [*command, "--registry", registry], capture_output=True, text=True
    )


def test_a_file_is_cut_to_the_studys_days_and_not_fetched_twice(download, tmp_path):
    (served := tmp_path / "Load/load.csv").write_bytes(WHOLE)
    assert download().returncode == 0
    assert (tmp_path / "data/rts-gmlc/load.csv").read_bytes() == CUT
    served.unlink()
    assert download().returncode == 0


@pytest.mark.parametrize(
    ("content", "cause"), [(WHOLE.replace(b",5", b",9"), "hash"), (b"", "404")]
)
def test_a_changed_or_absent_file_is_refused(download, tmp_path, content, cause):
    if content:
        (tmp_path / "Load/load.csv").write_bytes(content)
    done = download()
    assert done.returncode == 1
    assert cause in done.stderr
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "data/rts-gmlc/load.csv").exists()


def test_every_file_of_the_study_is_pinned():
    text = yaml.safe_dump(yaml.safe_load((EXAMPLE / "study.yaml").read_text()))
    needed = {word.rpartition("/")[2] for word in text.split() if word.startswith("data/")}
    assert len(needed) == 10
    assert needed <= {name for name, *_ in PINNED}


def test_the_pins_are_of_the_data_that_the_figures_come_from():
    for name, pinned, _ in PINNED:
        assert hashlib.sha256(public_file(f"rts-gmlc/{name}").read_bytes()).hexdigest() == pinned


@pytest.mark.slow
def test_the_french_example_has_six_corridors_that_cut_the_grid(source, tmp_path):
    example = runpy.run_path(str(ROOT / "examples/france/prepare.py"))
    snapshot = public_file("rte/france/2022-03-07.xiidm.gz").read_bytes()
    (tmp_path / "changed").write_bytes(base64.b64encode(snapshot[:-1]))
    with pytest.raises(ValueError, match="hash"):
        example["download"](tmp_path / "data", f"{source}/changed")
    (tmp_path / "served").write_bytes(base64.b64encode(snapshot))
    downloaded = example["download"](tmp_path / "data", f"{source}/served")
    inputs = load_inputs(str(example["prepare"](tmp_path, downloaded)))
    simulator = inputs.simulator
    assert inputs.flows.solved.all() and (inputs.flows.flow_mw > 0).all()
    assert len(simulator.flowgates) == 6 and len(simulator.rules.limits) == 4
    for flowgate in simulator.flowgates:
        assert flowgate.separates(simulator.bus_branch, simulator.equipment)
        assert sum(bool(lost.units) for lost in flowgate.contingencies) == 3
