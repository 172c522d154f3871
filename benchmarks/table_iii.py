"""The paper's model with the authors' own sizes, trained until the paper's rule stops it.

Usage: python benchmarks/table_iii.py [--quick]
"""

import time
from datetime import date

import torch
from nights import QUICK, show

from gridmargin.common.model_settings import ModelSettings
from gridmargin.evaluation.compare import paper
from gridmargin.evaluation.scores import score_samples, summarise_samples
from gridmargin.models.training import fit
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from support.simulated_days import simulate_days

if __name__ == "__main__":
    torch.set_num_threads(1)
    inputs = load_inputs("new-england-39", date(2026, 6, 1))
    plan = plan_scenarios(inputs, 1920 if QUICK else paper.SAMPLES, 0).as_planned()
    train, validation, test = (
        simulate_days(plan, part) for part in paper.published_split(plan.days)
    )
    quick = {"max_steps": 20} if QUICK else {}
    settings = ModelSettings.model_validate({"kind": "paper", "preset": "table-iii"} | quick)
    began = time.process_time()
    model = fit(settings, train.at(*plan.leads), validation.at(*plan.leads), seed=0)
    minutes = (time.process_time() - began) / 60
    each = score_samples(model, test, [inputs.study.gammas[name] for name in plan.flowgates])
    errors = zip(
        summarise_samples(each)["conditional_reliability_pct"],
        paper.reliability_standard_error(each),
        strict=True,
    )
    print("### The authors' sizes\n")
    show(
        paper.TABLE_I_HEADER,
        [
            [
                "`paper`, with `preset: table-iii`",
                " / ".join(f"{score:.2f} ± {error:.2f}" for score, error in errors),
                " / ".join(f"{score:.2f}" for score in paper.PUBLISHED_TABLE_I["paper"]),
            ]
        ],
        "The same days and split as above, with the sizes of the paper's Table III. The stopping "
        f"rule ended the training after {len(model.history)} epochs, which took {minutes:.0f} "
        "minutes on one core.",
    )
