"""RTE's Dijon grid: its study with the tag list, and its snapshots as RTE's meters would show them.

The readings are pypowsybl's own results in each snapshot file, so none of our code makes them.
"""

import io
import shutil
import zipfile
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from support.public_data import public_file

DAY = date(2024, 8, 28)
NOISE_MW, NOISE_PU, GAIN_SD, VOLTAGE_GAIN_SD = 0.5, 0.0005, 0.005, 0.001


def tagged_study(folder):
    """The study in this folder, with `measurements.tags` added."""
    source, folder = public_file("rte/dijon"), Path(folder)
    folder.mkdir(exist_ok=True)
    for name in ("plan.zip", "tags.csv"):
        shutil.copy(source / name, folder)
    text = (source / "study.yaml").read_text() + "measurements: {tags: tags.csv}\n"
    (folder / "study.yaml").write_text(text)
    return str(folder / "study.yaml")


def exact_readings():
    """A table of the snapshots by tag, without the tags that RTE's telemetry flags as bad."""
    import pypowsybl.network

    source = public_file("rte/dijon")
    tags = pd.read_csv(source / "tags.csv", index_col="tag")["measurement"]
    tags = tags[pd.read_csv(source / "telemetry.csv", index_col="tag")["quality"] == "Good"]
    table = {}
    with zipfile.ZipFile(source / "snapshots.zip") as archive:
        for name in sorted(archive.namelist()):
            network = pypowsybl.network.load_from_binary_buffer(_zipped(name, archive.read(name)))
            time = datetime.strptime(Path(name).stem, "%Y%m%d_%H%M").replace(tzinfo=UTC)
            table[time] = tags.map(_measurements(network))
    return pd.DataFrame(table).T.rename_axis("time"), tags


def with_errors(exact, tags, seed):
    """Adds noise, and a gain error that lasts all day."""
    rng, is_voltage = np.random.default_rng(seed), tags.str.startswith("vm:").to_numpy()
    gain = np.where(is_voltage, VOLTAGE_GAIN_SD, GAIN_SD) * rng.standard_normal(len(tags))
    noise = np.where(is_voltage, NOISE_PU * exact, NOISE_MW) * rng.standard_normal(exact.shape)
    return exact * (1 + gain) + noise


def _zipped(name, content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(name, content)
    return buffer


def _measurements(network):
    buses, found = network.get_buses(), {}

    def add(prefix, ids, values):
        found.update(zip(prefix + ids, np.nan_to_num(values), strict=True))

    levels = buses.groupby("voltage_level_id")["v_mag"].first()
    add("vm:", levels.index, levels)
    branches = network.get_branches()
    for side, suffix in (("1", ""), ("2", "@2")):
        ids = branches.index + suffix
        add("flow:", ids, branches[f"p{side}"])
        add("qflow:", ids, branches[f"q{side}"])
        add("vm:", ids, branches[f"bus{side}_id"].map(buses["v_mag"]))
    for prefix, elements, sign in (
        ("load:", network.get_loads(), 1),
        ("unit:", network.get_generators(), -1),
    ):
        add(prefix, elements.index, sign * elements["p"])
        add(f"q{prefix}", elements.index, sign * elements["q"])
        add("vm:", elements.index, elements["bus_id"].map(buses["v_mag"]))
    return found
