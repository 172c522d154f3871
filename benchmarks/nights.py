"""What the benchmarks share: a night as a user runs it, a folder to keep it in, and tables."""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from tabulate import tabulate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # for its `support`

QUICK = "--quick" in sys.argv
KEPT = "BENCHMARK_FOLDER"
DAY = "2026-12-25"
SECONDS_BETWEEN_LOOKS = 2


class Night(NamedTuple):
    result: dict[str, Any]  # the command's JSON
    seconds: float  # by the wall clock
    peak_bytes: int  # of all its processes together
    cpu_seconds: float = 0.0  # the same


@contextmanager
def kept_folder() -> Iterator[Path]:
    """The one that BENCHMARK_FOLDER names, whose finished nights are used again, or a new one."""
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(os.environ.get(KEPT) or scratch)).mkdir(parents=True, exist_ok=True)
        yield folder


def night(store: Path, *words: object, environment: Mapping[str, str] | None = None) -> Night:
    """`gridmargin retrain` into a store of its own."""
    record, output = store.with_suffix(".night.json"), store.with_suffix(".out")
    if record.exists():
        return Night(*json.loads(record.read_text()))
    if store.exists():
        sys.exit(f"{store} holds half a night, which would flatter this one. Remove it.")
    program = Path(sysconfig.get_path("scripts"), "gridmargin")
    command = [program, "retrain", "--date", DAY, *map(str, words), "--store", store, "--json"]
    began, peak, used = time.monotonic(), 0, dict[int, float]()
    with output.open("w") as file:
        process = psutil.Popen(command, stdout=file, env=environment, cwd=store.parent)
    while True:
        try:
            status = process.wait(SECONDS_BETWEEN_LOOKS)
            break
        except psutil.TimeoutExpired:
            peak = max(peak, _look(process, used))
    if status:
        raise subprocess.CalledProcessError(status, command)
    text = output.read_text()
    result = json.loads(text[text.index("{\n") :])  # Ray's warnings may precede a release's
    found = Night(result, time.monotonic() - began, peak, sum(used.values()))
    record.write_text(json.dumps(found))
    return found


def default_night(
    store: Path, *words: object, environment: Mapping[str, str] | None = None
) -> Night:
    quick = ["--samples", 1920, "--no-gate"] if QUICK else []
    return night(store, *words, *quick, environment=environment)


def show(header: Sequence[str], rows: Sequence[Sequence[object]], method: str = "") -> None:
    table = tabulate(rows, header, "github", disable_numparse=True)
    print(f"{table}\n\n{method}".strip(), end="\n\n", flush=True)


def _look(root: psutil.Process, cpu_seconds: dict[int, float]) -> int:
    """Notes each process's CPU time, and gives the bytes of all.

    Proportional set size counts a shared page once. Where there is none, it is resident size.
    """
    total = 0
    with suppress(psutil.Error):
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.Error):
                cpu_seconds[process.pid] = sum(process.cpu_times()[:2])
                memory = process.memory_full_info()
                total += getattr(memory, "pss", memory.rss)
    return total
