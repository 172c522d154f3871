"""RTE's own telemetry, and its snapshots as the same meters would show them."""

import numpy as np
import pytest

from gridmargin.online import Assessor
from support import dijon
from support.public_data import public_file
from support.versions import publish, small_version

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def assessor(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dijon")
    publish(folder / "store", *small_version(dijon.tagged_study(folder), dijon.DAY, days=40))
    return Assessor(folder / "store")


def test_the_real_telemetry_gets_an_omega(assessor):
    [answer] = assessor.assess(public_file("rte/dijon/telemetry.csv"))
    assert answer.meters.used >= 550
    assert answer.omega
    # The voltage that one station reports is 7 kV under those of its other busbars.
    assert "vm:SSV.OP7 (SSV.OP7_1A)" in answer.dropped_meters
    assert "their station is split: vm:PYMONP3" in " ".join(answer.warnings)
    assert "stated accuracy may be too high" in " ".join(answer.warnings)


def test_the_snapshots_are_trusted_and_covered_when_they_are_metered(assessor):
    exact = assessor.assess(public_file("rte/dijon/snapshots.zip"))
    answers = assessor.assess(dijon.with_errors(*dijon.exact_readings(), seed=0).to_csv().encode())
    assert np.mean([answer.trusted for answer in answers]) >= 0.9
    covered = [
        margin.q05 <= outcome.now[name].margin <= margin.q95
        for answer, outcome in zip(answers, exact[1:], strict=False)
        for name, margin in answer.margins.items()
        if answer.trusted
    ]
    assert 0.8 <= np.mean(covered) <= 0.97
    # This transformer is switched out at 21:30, half an hour before the plan has it so.
    assert ("CHALOY632", "inferred") in [(o.element, o.source) for o in answers[86].outages]
