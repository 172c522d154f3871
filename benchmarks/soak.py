"""A year of nights on a simulated clock, with seeded faults. Prints its section of results.md.

Usage: python benchmarks/soak.py [--nights 365] [--seed 0]
"""

import argparse
import os
import sys
import tempfile

from gridmargin.common.markdown import table
from gridmargin.infra.embedded import NO_TELEMETRY


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=365)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    from soak_parts.faults import FAULTS
    from soak_parts.nights import run_soak

    soak = run_soak(options.nights, options.seed)
    nights = soak.nights
    kinds = {fault.name: [n for n in nights if n.fault is fault] for fault in FAULTS}
    kinds["worker still away"] = [n for n in nights if n.worker_away]
    kinds["none"] = [n for n in nights if not (n.fault or n.worker_away)]
    outcomes = [
        [
            name,
            len(of_kind),
            sum(night.own_version for night in of_kind),
            ", ".join(sorted({alarm["event"] for night in of_kind for alarm in night.alarms}))
            or "–",
        ]
        for name, of_kind in kinds.items()
    ]
    sampled = sorted({min(n, len(nights)) for n in (10, 60, 120, 180, 240, 300, len(nights))})
    sizes = [
        [n, at.objects, f"{at.stored_bytes / 1e6:.2f}", at.poll_requests, at.poll_keys]
        for n in sampled
        for at in [nights[n - 1]]
    ]
    print(
        "## A year of nights\n",
        f"This runs {len(nights)} nights on a simulated clock, with seed {options.seed}, and "
        "injects a fault into some of them. The flows, their supervision, the store's retries, "
        "the registry, pruning and the assessor are the real ones. Prefect's server, S3, Ray and "
        "the stages from scenarios to publishing are replaced by stand-ins.\n",
        table(["fault", "nights", "days with their own version", "alarms that night"], outcomes),
        f"\nThe store was read after every write and delete, {soak.reads:,} times in all. The "
        f"following were checked, and **{len(soak.problems)} checks failed**:\n\n"
        "- No reader ever finds a partly written version.\n"
        "- Every day gets an Ω, and has either its own version or an alarm.\n"
        "- A night with no fault runs normally, and each day is backtested once.\n"
        "- No password is stored.\n"
        "- None of the figures in the next table keeps growing.\n",
        table(["night", "objects", "MB", "requests for a poll", "keys listed for a poll"], sizes),
        sep="\n",
    )
    sys.exit("\n".join(soak.problems) or 0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        os.environ.update(NO_TELEMETRY, PREFECT_HOME=home)
        main()
