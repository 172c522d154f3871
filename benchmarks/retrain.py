"""One default `gridmargin retrain`: the time of each stage, of starting the engines, and memory.

Usage: python benchmarks/retrain.py [--quick]
"""

import json
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from tabulate import tabulate

QUICK = ["--samples", "1920", "--no-gate"] if "--quick" in sys.argv else []
SECONDS_BETWEEN_LOOKS = 2


def tree_bytes(root: psutil.Process) -> int:
    """Proportional set size counts a shared page once. Where there is none, resident size."""
    total = 0
    with suppress(psutil.Error):
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.Error):
                memory = process.memory_full_info()
                total += getattr(memory, "pss", memory.rss)
    return total


def run(folder: Path) -> tuple[dict, float, int]:
    """The command's JSON, its wall-clock seconds, and the peak bytes of all its processes."""
    command = [Path(sysconfig.get_path("scripts"), "gridmargin"), "retrain", "--json", *QUICK]
    began, peak, output = time.monotonic(), 0, folder / "result.json"
    with output.open("w") as file:
        process = psutil.Popen([*command, "--store", folder / "store"], stdout=file)
    while True:
        try:
            status = process.wait(SECONDS_BETWEEN_LOOKS)
            break
        except psutil.TimeoutExpired:
            peak = max(peak, tree_bytes(process))
    if status:
        raise subprocess.CalledProcessError(status, command)
    return json.loads(output.read_text()), time.monotonic() - began, peak


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        result, total, peak = run(Path(folder))
    seconds = result["seconds"]
    parts = {
        "checking the inputs, while Prefect's server starts": seconds["check"],
        "starting Ray": seconds["start_ray"],
        "waiting for Prefect after that": seconds["start_prefect"],
        "dispatch": seconds["dispatch"],
        "scenarios": seconds["scenarios"],
        "validate": seconds["validate"],
        "starting Ray Train, until its last worker runs": seconds["start_ray_train"],
        "train, after that": seconds["train"] - seconds["start_ray_train"],
        "publish: scores, gate, report and version": seconds["publish"],
    }
    parts |= {"importing the flow, and stopping": total - sum(parts.values()), "total": total}
    starting = sum(seconds[f"start_{name}"] for name in ("prefect", "ray", "ray_train"))
    rows = [(name, f"{value:.0f}", f"{value / total:.0%}") for name, value in parts.items()]
    print("## A nightly run\n")
    print(tabulate(rows, ["part", "seconds", "share"], "github", disable_numparse=True))
    print(
        f"\nStarting Prefect, Ray and Ray Train takes {starting:.0f} s, or {starting / total:.0%} "
        f"of the run. All its processes together hold at most {peak / 1e9:.1f} GB.\n\n"
        f"One `{' '.join(['gridmargin retrain', *QUICK])}` into an empty store: "
        f"{result['samples']:,} samples and {len(result['submodels'])} sub-models. Times are by "
        f"the wall clock. Memory is the sum of proportional set sizes, read every "
        f"{SECONDS_BETWEEN_LOOKS} s."
    )


if __name__ == "__main__":
    main()
