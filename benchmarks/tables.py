"""How the table reader's time and memory grow, beside pandas told exactly how to read the file."""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse  # noqa: F401  (imported before the clock starts, as the next one)
from pyarrow import csv as arrow_csv
from tabulate import tabulate

from gridmargin.common.errors import InputError
from gridmargin.estimation.measurements.states import read_state_file, read_states
from gridmargin.tables.intervals import whole_history
from gridmargin.tables.reader import TableReader

DAYS, SERIES = 102, 32  # RTS-GMLC's five-minute history: 25 solar plants, 4 wind farms, 3 areas
WORKBOOK_DAYS = 7
SIZES = {"1×": (1, 1), "10× the days": (10, 1), "10× the series": (1, 10)}
GERMAN_TIME = "%d.%m.%Y %H:%M"


def history(days: int, series: int) -> pd.DataFrame:
    times = pd.date_range("2020-01-01", periods=days * 288, freq="5min", name="time", unit="s")
    values = np.random.default_rng(0).integers(0, 9999, (len(times), series), np.int16)
    return pd.DataFrame(values / np.float32(10), times, [f"unit_{n}" for n in range(series)])


def write_csv(frame: pd.DataFrame, path: Path, separator: str = ",") -> None:
    options = arrow_csv.WriteOptions(delimiter=separator, quoting_style="none")
    arrow_csv.write_csv(pa.Table.from_pandas(frame, preserve_index=False), path, options)


def write(form: str, days: int, series: int, path: Path) -> None:
    frame = history(1 if form == "CSV" else days, series).reset_index()
    if form == "CSV":  # one day over and over, or writing the year would outlast reading it
        write_csv(frame, path)
        rows = path.read_bytes().partition(b"\n")[2]
        with path.open("ab") as file:
            for day in pd.date_range("2020-01-02", periods=days - 1):
                file.write(rows.replace(b"2020-01-01", str(day.date()).encode()))
    elif form == "CSV, long":
        write_csv(frame.melt("time", var_name="name"), path)
    elif form == "CSV, decimal commas":
        write_csv(frame.assign(time=frame["time"].dt.strftime("%d_%m_%Y %H:%M")), path, ";")
        path.write_bytes(path.read_bytes().replace(b".", b",").replace(b"_", b"."))
    elif form == "Parquet":
        frame.to_parquet(path)
    else:
        with path.open("wb") as file:
            frame.to_excel(file, index=False)


def ours(form: str, path: Path) -> pd.DataFrame:
    reader = TableReader(path.read_bytes(), path.name)
    return whole_history(reader.read({name: name for name in reader.names}, "UTC"), [])


def pandas(form: str, path: Path) -> pd.DataFrame:
    if form == "Parquet":
        frame = pd.read_parquet(path, use_threads=False)
    elif form == "xlsx":
        frame = pd.read_excel(path, engine="calamine")
    elif form == "CSV, decimal commas":
        frame = pd.read_csv(path, sep=";", decimal=",", parse_dates=[0], date_format=GERMAN_TIME)
    else:
        frame = pd.read_csv(path, parse_dates=["time"])
    if form == "CSV, long":
        return frame.pivot(index="time", columns="name").resample("15min").mean()
    return frame.set_index("time").resample("15min").mean()


def measure(read, form: str, path: Path) -> tuple[float, float, float]:
    """CPU seconds, the growth of peak memory in MB, and the mean of what was read."""
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    frame = read(form, path)
    seconds = time.process_time() - start
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    return seconds, grown, float(frame.to_numpy().mean(dtype=float))


def apart(function, *arguments):
    """In a process of its own, so that the peak memory is its own."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(function, arguments)


def row(form: str, size: str, days: int, series: int, path: Path) -> list:
    apart(write, form, days, series, path)
    (seconds, memory, mean), peer = (apart(measure, read, form, path) for read in (ours, pandas))
    if abs(mean / peer[2] - 1) > 1e-6:
        raise SystemExit(f"{form}, {size}: the two readers disagree")
    values = days * 288 * series
    return [
        *(form, size, f"{values / 1e6:.2f}", f"{path.stat().st_size / 1e6:,.0f}"),
        *(f"{seconds:.2f}", f"{1e9 * seconds / values:,.0f}", f"{seconds / peer[0]:.1f}"),
        *(f"{memory:,.0f}", f"{2**20 * memory / values:,.0f}"),
    ]


def write_export(form: str, hours: float, path: Path) -> None:
    """2-second values of 1,000 tags. In the long form each tag has its own milliseconds."""
    random, scans = np.random.default_rng(0), int(1800 * hours)
    times = pd.date_range("2020-01-01", periods=scans, freq="2s", name="time", unit="ms")
    tags = [f"p:{n}" for n in range(1000)]
    frame = pd.DataFrame(random.normal(300, 50, (scans, 1000)).round(4), times, tags)
    if form == "long":
        frame = frame.rename_axis(columns="tag").stack().to_frame("value").assign(quality="Good")
    frame = frame.reset_index()
    if form == "long":
        frame["time"] += np.tile(random.integers(0, 2000, 1000), scans).astype("m8[ms]")
    write_csv(frame, path)


def read_export(read, path: Path) -> tuple[float, float, str]:
    """CPU seconds, the process's peak memory in MB, and what came of it."""
    start = time.process_time()
    try:
        outcome = f"{len(read(path)):,} states"
    except InputError:
        outcome = "refused"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return time.process_time() - start, peak, outcome


def our_states(path: Path) -> pd.DataFrame:
    return read_states(read_state_file(str(path)), path.name, "UTC").to_frame("UTC")


def pandas_states(path: Path) -> pd.DataFrame:
    frame = pd.read_csv(path, parse_dates=["time"])
    if "tag" not in frame:
        return frame
    return frame.groupby([frame["time"].dt.ceil("min"), "tag"])["value"].last().unstack().ffill()


def print_exports(path: Path) -> None:
    rows = []
    for form, hours in (("long", 1), ("long", 1.65), ("long", 2), ("wide", 11)):
        apart(write_export, form, hours, path)
        seconds, peak, outcome = apart(read_export, our_states, path)
        ratio = (
            "-"
            if outcome == "refused"
            else f"{seconds / apart(read_export, pandas_states, path)[0]:.1f}"
        )
        size = f"{path.stat().st_size / 1e6:,.0f}"
        rows.append([form, f"{hours:g}", size, outcome, f"{seconds:.1f}", ratio, f"{peak:,.0f}"])
    header = ["layout", "hours", "file, MB", "gives", "CPU, s", "time / pandas", "peak memory, MB"]
    print("\n### A historian's export\n")
    print(tabulate(rows, header, "github", disable_numparse=True))
    print(
        "\nEach export has a value every 2 seconds for 1,000 tags. The sizes go up to the limit "
        "for a state table, and beyond it. Memory is that of the whole process, with no model "
        "loaded."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="plain CSV only, and no whole year")
    quick = parser.parse_args().quick
    forms = ["CSV"] if quick else ["CSV", "CSV, decimal commas", "CSV, long", "Parquet", "xlsx"]
    cases = [
        (form, size, (WORKBOOK_DAYS if form == "xlsx" else DAYS) * longer, SERIES * wider)
        for form in forms
        for size, (longer, wider) in SIZES.items()
        if form == "CSV" or longer == 1
    ]
    if not quick:
        cases.append(("CSV", "a year, 2,000 units", 366, 2000))
    with tempfile.TemporaryDirectory() as folder:
        rows = [row(*case, Path(folder, "table")) for case in cases]
    header = ["format", "size", "million values", "file, MB", "CPU, s", "ns a value"]
    header += ["time / pandas", "memory, MB", "bytes a value"]
    print("## Reading tables\n")
    print(tabulate(rows, header, "github", disable_numparse=True))
    print(
        "\nEach file has random five-minute values, which are read and converted to 15 minutes. "
        f"1× is the size of RTS-GMLC's five-minute history, which is {DAYS} days of {SERIES} "
        f"series. For xlsx it is {WORKBOOK_DAYS} days. pandas is told the separator, decimal "
        "mark, layout and time format, and makes no checks. Both readers must give the same "
        "mean. Memory is the increase in the process's peak."
    )
    if not quick:
        with tempfile.TemporaryDirectory() as folder:
            print_exports(Path(folder, "export"))


if __name__ == "__main__":
    main()
