"""Runs the benchmarks, and writes each one's section of docs/results.md.

A section is what its script prints to standard output. Comparisons with an earlier release go to
standard error, so they are shown here but left out of the page.

Usage: python benchmarks/all.py [NAME [ITS OPTIONS]]
"""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import psutil
from nights import KEPT, kept_folder

FOLDER = Path(__file__).parent
PAGE = FOLDER.parent / "docs/results.md"
NAMES = (
    "retrain",
    "real_days",
    "outlook",
    "recalibration",
    "promotion",
    "online",
    "remedies",
    "live_cost",
    "service",
    "equipment",
    "telemetry",
    "comparison",
    "paper",
    "table_iii",
    "scale",
    "france_night",
    "shard",
    "transfer",
    "france",
    "matpower_cases",
    "models",
    "gpu",
    "tables",
    "soak",
)


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return (
        f"Measured on {os.cpu_count()} cores ({model[1] if model else platform.machine()}) with "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, on the CPU alone, under "
        f"{platform.system()} and Python {platform.python_version()}."
    )


def write_section(name: str, markdown: str) -> None:
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = PAGE.read_text(encoding="utf-8").split(opening)
    after = rest.split(closing)[1]
    PAGE.write_text(f"{before}{opening}\n{markdown.strip()}\n{closing}{after}", encoding="utf-8")


if __name__ == "__main__":
    if set(sys.argv[1:2]) - set(NAMES):
        sys.exit(f"{__doc__}NAME is one of: {', '.join(NAMES)}")
    write_section("hardware", hardware())
    with kept_folder() as folder:  # so that the scripts share their nights
        for name in sys.argv[1:2] or NAMES:
            command = [sys.executable, str(FOLDER / f"{name}.py"), *sys.argv[2:]]
            settings = os.environ | {KEPT: str(folder)}
            # A script that lacks its public data or a GPU prints nothing, so its section is kept.
            if section := subprocess.check_output(command, encoding="utf-8", env=settings):
                print(section, flush=True)
                write_section(name, section)
