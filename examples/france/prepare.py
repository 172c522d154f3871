"""Downloads a snapshot of the French 225 and 400 kV grid, and writes a study of one day for it.

The snapshot is RTE's real topology of 7 March 2022, with injections that the authors of
github.com/ainetus/Co-Study4Grid reconstructed. It is under MPL-2.0. The day's load curve, the
corridors and the voltage bands are made up here.
"""

import argparse
import base64
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pooch
import yaml

from gridmargin.grid.formats import load_network
from gridmargin.grid.model.network import Network
from gridmargin.study.inputs import load_inputs

SOURCE = (
    "https://raw.githubusercontent.com/ainetus/Co-Study4Grid/"
    "e98f527ea146761a56868a41cd19328a7af5ddc7/data/rte7000_tht/grids/grid_437818d6/"
    "network.xiidm.gz.b64"
)
SHA256 = "cc1e5d742deaf68a15eb3338e90a237be4eca998a282f0eb082a2bb6efa64d54"
REGION = "regionCvg"  # the property that gives each substation's control region
CORRIDORS, LARGEST_UNITS = 6, 3
# By hour, as a share of the snapshot's load. The snapshot is of the morning peak.
LOAD_CURVE = np.interp(
    np.arange(24), [0, 4, 8, 12, 16, 19, 23], [0.9, 0.84, 1, 0.98, 0.92, 1, 0.92]
)
# The file's own bands cannot serve, since 176 buses lie outside them as the snapshot stands.
VOLTAGE_BANDS = [{"intact": [0.95, 1.1], "contingency": [0.9, 1.12]}]
SPARE = 0.03  # each flowgate's threshold lies so far under the schedule's lowest margin
HEADING = "# Written by prepare.py, which also writes data/. Its tables fit any date.\n"


def download(folder: Path, source: str) -> bytes:
    """Returns the gzipped snapshot. A file that is there already, with the right hash, is kept."""
    encoded = pooch.retrieve(source, SHA256, "network.xiidm.gz.b64", folder)
    return base64.b64decode(Path(encoded).read_bytes())


def corridors(network: Network) -> dict[str, dict[str, Any]]:
    """The borders of the regions that export or import most, in the direction of their flow.

    The contingencies of each are its own branches, and the largest units of its sink.
    """
    grid, model, units = network.grid, network.bus_branch, network.units
    levels = grid.buses["voltage_level"]
    region = np.array([grid.properties.get(level, {}).get(REGION, "") for level in levels])
    ends = region[grid.branches[["start", "end"]].to_numpy().T]
    flow_mw = model.branch_state(model.start[None])[0][0]
    regions, ids, found = sorted(set(region.tolist()) - {""}), grid.branches["id"], []
    for name in regions:
        crossing = np.flatnonzero(((ends == name).sum(0) == 1) & model.can_trip)
        export_mw = flow_mw[crossing] @ np.where(ends[0, crossing] == name, 1, -1)
        others = [each for each in regions if each != name]
        source, sink = ([name], others) if export_mw > 0 else (others, [name])
        in_sink = units[np.isin(region[units["at"]], sink) & units["in_service"]]
        largest = in_sink[in_sink["kind"] == ""].nlargest(LARGEST_UNITS, "p_mw")["id"]
        flowgate = {
            "branches": [ids[k] + "@2" * (ends[0, k] not in source) for k in crossing],
            "source": {"properties": {REGION: source}},
            "sink": {"properties": {REGION: sink}},
            "monitored": {"kv": [225, 380]},
            "contingencies": [
                *(ids[k] for k in crossing if not len(model.cut_off([k]))),
                *(f"unit {unit}" for unit in largest),
            ],
        }
        found.append(
            (abs(export_mw), f"{'from' if export_mw > 0 else 'to'}_{name.lower()}", flowgate)
        )
    return {name: flowgate for _, name, flowgate in sorted(found, reverse=True)[:CORRIDORS]}


def prepare(folder: Path, snapshot: bytes) -> Path:
    """Writes the study and its data into a folder, and returns the study file."""
    (folder / "data").mkdir(parents=True, exist_ok=True)
    (folder / "data/france.xiidm.gz").write_bytes(snapshot)
    network = load_network(snapshot, "france.xiidm.gz")
    times = pd.Index([f"{hour:02}:00" for hour in range(24)], name="time")
    load = pd.DataFrame({"total": LOAD_CURVE * network.loads["p_mw"].sum()}, times)
    load.round(1).to_csv(folder / "data/load.csv")
    study: dict[str, Any] = {
        "name": "france",
        "timezone": "Europe/Paris",
        "network": "data/france.xiidm.gz",
        "dispatch": {"load": "data/load.csv"},
        "uncertainty": {"load": {"error_sd": 0.015}},
        "transfer": {"voltage_bands": VOLTAGE_BANDS},
        "flowgates": corridors(network),
        "scenarios": {"samples": 15_119},
    }
    path = folder / "study.yaml"
    path.write_text(yaml.safe_dump(study, sort_keys=False))
    inputs = load_inputs(str(path))
    margins = inputs.simulator.solve(inputs.points[::16]).margin
    for flowgate, margin in zip(study["flowgates"].values(), margins.min(0).tolist(), strict=True):
        flowgate["gamma"] = min(max(round(1 - margin + SPARE, 2), 0.05), 1.0)
    path.write_text(HEADING + yaml.safe_dump(study, default_flow_style=None, sort_keys=False))
    return path


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(__file__).parent)
    parser.add_argument("--source", default=SOURCE, help="a mirror of the snapshot's file")
    options = parser.parse_args()
    try:
        content = download(options.folder / "data", options.source)
    except (OSError, ValueError) as error:  # of the connection, or of the hash
        sys.exit(f"The French snapshot could not be downloaded: {error}")
    print(f"Wrote {prepare(options.folder, content)}")
