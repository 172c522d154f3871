"""The warnings about one row's meters, switches and taps, from the estimator's result."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..common.columns import RATIO, TAP
from ..common.wording import listed
from ..estimation.bad_data import FittedHypothesis
from ..estimation.faults import TAP_KINDS, TOPOLOGY_KINDS, DataFault, DataFaultKind, of_kind
from ..estimation.placement import SPLIT
from ..grid.model.points import OperatingPoints
from ..grid.model.settings import RATIO_CHANGER
from .answer import Notice
from .columns import LIVE_VOLTAGE, ReportedTopology, ScreenedReadings
from .meter_fits import FittedRow, has_many_bad_meters

MOST_NAMED = 10
# For each fault of a meter: its description, and the warning code if there is no estimate.
FAULTS = {
    "missing": ("missing or NaN", "too_many_missing"),
    "frozen": ("frozen", "too_many_frozen"),
    "bad_meter": ("at odds with the others, or impossible", "too_many_bad_meters"),
}


def dropped_meters(row: FittedRow, readings: ScreenedReadings) -> dict[str, list[str]]:
    """Returns the names of the meters that were not used for one row, by their fault."""
    meters = row.explanations[0].estimator.meters
    marks = zip(FAULTS, (readings.missing, readings.frozen, row.bad), strict=True)
    return {fault: [meters[k].name for k in np.flatnonzero(marked)] for fault, marked in marks}


def about_the_meters(row: FittedRow, readings: ScreenedReadings) -> Iterator[Notice]:
    """Warns of meters that were dropped or not used, and of a row that no state fits."""
    best = row.explanations[0]
    if row.failure == "unexplained":
        text = (
            "No Ω: no state fits the meters, even if some of them, or some statuses, are "
            "taken to be wrong."
        )
        yield Notice("unexplained", f"{text} The worst: {_worst_meters(best)}.")
    for fault, names in dropped_meters(row, readings).items():
        if not names:
            continue
        (words, fatal_cause), verb = FAULTS[fault], "is" if len(names) == 1 else "are"
        text = f"{len(names)} of {len(row.bad)} measurements {verb} {words}: "
        text += f"{listed(names, MOST_NAMED)}."
        if not row.failure:
            yield Notice(fault, f"{text} The state is estimated from the other measurements.")
        elif (row.failure == "undetermined") != (fault == "bad_meter"):
            yield Notice(fatal_cause, f"No Ω: {text}")
        else:
            yield Notice(fault, text)
    if row.failure:
        return
    if has_many_bad_meters(best):
        yield Notice(
            "many_bad_meters",
            "Ω may be wrong: the meters disagree by more than a few bad ones would explain. "
            "Their stated accuracy may be too high, or the network model may be wrong. Check "
            "both.",
        )
    estimator = best.estimator
    [energised] = estimator.energised_meters(best.fit.live, best.fit.branch_on)
    for unused, cause in (
        (readings.dead & energised, "they read 0, as on an open bay"),
        (np.isfinite(readings.values) & (estimator.meter_node == SPLIT), "their station is split"),
    ):
        if names := [estimator.meters[k].name for k in np.flatnonzero(unused)]:
            text = f"These voltages are not used, since {cause}: {listed(names, MOST_NAMED)}."
            yield Notice("unused_column", text)


def about_the_equipment(
    explanations: list[FittedHypothesis], topology: ReportedTopology, row: int
) -> Iterator[Notice]:
    """Warns of statuses, couplers and taps that the meters show to differ from those given."""
    best, *others = explanations
    switched = of_kind(best.faults, *TOPOLOGY_KINDS)
    for fault in switched:
        text, (element,) = f"The meters show that {_in_words(best, fault)}", fault.key
        is_branch = fault.kind == DataFaultKind.STATUS
        if topology.has_status[row, element] if is_branch else element in topology.switches[row]:
            yield Notice(
                "topology", f"{text}, although its status is reported otherwise. Check that status."
            )
        else:
            cause = "inferred_outage" if is_branch else "inferred_setting"
            yield Notice(cause, f"{text}, which no column reports.")
    if len(switched) > 1:
        text = "Ω may be wrong: more than one status had to be inferred from the meters."
        yield Notice("topology", text)
    yield from (Notice("topology", f"{note}.") for note in best.notes)
    moved: dict[str, list[str]] = {}
    for fault in of_kind(best.faults, *TAP_KINDS):
        is_reported = (
            fault.kind == DataFaultKind.TAP and fault.key[0] in topology.reported_taps[row]
        )
        source = "reported" if is_reported else "planned"
        moved.setdefault(source, []).append(_in_words(best, fault))
    for source, taps in moved.items():
        text = f"The meters show that these taps are not as {source}: {listed(taps, len(taps))}."
        instead = {fault for other in others for fault in other.faults - best.faults}
        if meters := [
            _in_words(best, fault) for fault in of_kind(frozenset(instead), DataFaultKind.METER)
        ]:
            text += f" It may be instead that {' or '.join(meters)}."
        yield Notice("inferred_setting", text)


def about_islands(
    best: FittedHypothesis, point: OperatingPoints, interval: int, readings: np.ndarray
) -> Iterator[Notice]:
    """Warns of islands. Ω stays trusted if an island is dead, but not if it is still live."""
    estimator, fit = best.estimator, best.fit
    planned = estimator.model.schedule[[interval]]
    if fit.live.all() and planned.configurations[0] == point.configurations[0]:
        return
    intact = replace(planned, branch_on=np.ones_like(fit.branch_on))
    if not (lost := estimator.model.simulator.cut_off(intact, point)):
        return
    # The voltage at a branch's end is left out, since the branch may be fed from its other end.
    at_buses = np.array([meter.kind != "branch" for meter in estimator.meters])
    dead = ~estimator.energised_meters(fit.live, fit.branch_on)[0] & (estimator.meter_node != SPLIT)
    text = f"The outages cut off {listed(lost)}. Ω is that of the rest of the grid"
    if (readings[dead & at_buses & estimator.errors.is_voltage] > LIVE_VOLTAGE[0]).any():
        yield Notice("island", f"{text}, but the island is live, so a status may be wrong.")
    else:
        yield Notice("dead_island", f"{text}.")


def about_undetermined_buses(row: FittedRow, interval: int) -> Iterator[Notice]:
    """Warns of undetermined buses, for a row with no estimate or a version of format 2.

    Later formats need no such warning, since they carry the estimate's uncertainty into Ω.
    """
    estimator, fit = row.explanations[0].estimator, row.explanations[0].fit
    [nodes] = estimator.undetermined(fit, np.array([interval]))
    names = np.array(estimator.model.simulator.bus_branch.node_names)[nodes].tolist()
    text = f"meters do not determine the power at bus {listed(filter(None, names))}"
    if row.failure:
        text = text if names else "meters do not determine the power at any bus"
        yield Notice("mostly_undetermined", f"No Ω: the {text}.")
    elif names:
        yield Notice("undetermined", f"The {text}, so the scheduled values are used there.")


def explanations_in_words(explanations: list[FittedHypothesis]) -> list[str]:
    """Describes each hypothesis by how it differs from the others."""
    shared = frozenset.intersection(*(each.faults for each in explanations))
    return [
        " and ".join(
            _in_words(each, fault) for fault in of_kind(each.faults - shared, *DataFaultKind)
        )
        or "nothing else is wrong"
        for each in explanations
    ]


def _in_words(explanation: FittedHypothesis, fault: DataFault) -> str:
    estimator, key = explanation.estimator, fault.key
    labels, network = estimator.model.names.labels, estimator.model.network
    match fault.kind:
        case DataFaultKind.METER:
            return f"{' + '.join(estimator.meters[column].name for column in key)} is wrong"
        case DataFaultKind.SCHEDULE:
            return f"bus {labels['bus'][key[1]]} is far off its scheduled {('MW', 'Mvar')[key[0]]}"
        case DataFaultKind.STATUS:
            return f"branch {labels['branch'][key[0]]} is {'in service' if fault.value else 'out'}"
        case DataFaultKind.SWITCH:
            return f"switch {labels['switch'][key[0]]} is {'closed' if fault.value else 'open'}"
        case DataFaultKind.RATIO:
            return f"{RATIO}{labels['branch'][key[0]]} is {fault.value:.4f}"
    assert network is not None
    changers = network.grid.columns["tap_changers"]
    branch = changers["branch"][key[0]]
    has_shifter = changers["shifts_phase"][changers["branch"] == branch].any()
    suffix = RATIO_CHANGER * bool(has_shifter and not changers["shifts_phase"][key[0]])
    return f"{TAP}{labels['branch'][branch]}{suffix} is {fault.value:g}"


def _worst_meters(given: FittedHypothesis) -> str:
    estimator, fit, found = given.estimator, given.fit, []
    for row in np.argsort(-fit.normalised[0, : estimator.metered_count])[:5].tolist():
        factor = estimator.factor[estimator.metered[row].columns[0]]
        value, fitted = fit.values[0, row] / factor, fit.fitted[0, row] / factor
        found.append(f"{estimator.row_name(row)} is {value:.4g} where {fitted:.4g} fits")
    return "; ".join(found)
