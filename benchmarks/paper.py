"""The paper's own experiment, as `gridmargin compare --paper` runs it.

Usage: python benchmarks/paper.py [--quick]
"""

from dataclasses import replace
from datetime import date

from nights import QUICK, kept_folder, show

from gridmargin.cli.processes import ray_for_command
from gridmargin.evaluation.compare import paper, run
from gridmargin.evaluation.compare.report import render_report
from gridmargin.infra.store.objects import Store
from gridmargin.study.inputs import load_inputs

if __name__ == "__main__":
    inputs = load_inputs("new-england-39", date(2026, 6, 1))
    effort = replace(run.QUICK, states=0, as_published=True) if QUICK else run.PAPER
    with kept_folder() as folder, ray_for_command():
        comparison = run.compare_models(inputs, Store(folder / "paper"), effort, 0, print)
        (folder / "paper.html").write_bytes(render_report(comparison))
    found = comparison.document
    model = found["models"]["paper"]
    print("## The paper's experiment\n")
    show(
        paper.TABLE_I_HEADER,
        [[f"`{name}`", *cells] for name, *cells in paper.table_i(found["models"])],
        "The table gives the conditional reliability of each of the three flowgates, from "
        f"`gridmargin compare --paper --date {inputs.day}`. `paper` has its default sizes. It was "
        f"trained on {model['train_samples']:,} samples, and the stopping rule ended its training "
        f"after {model['epochs']} epochs. " + paper.about_the_noise(found["paper"]),
    )
    show(
        ["state", "observed margins", "secure scenarios, %", "Ω, %", "the simulator's truth, %"],
        [
            [
                f"{number}{'+' * (wind == 'strong')}",
                ", ".join(f"{margin:.3f}" for margin in row["observed"]),
                *(f"{row[key]:.1f}" for key in ("secure_scenarios_pct", "omega_pct", "truth_pct")),
            ]
            for wind, by_model in found["conditions"].items()
            for number, row in enumerate(by_model["paper"], 1)
        ],
        "This is the paper's [Table II](comparison.md#the-papers-table-ii), for the model "
        "`paper`. The states marked + are in strong wind.",
    )
