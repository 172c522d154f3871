"""Computes the exact margins now and at each horizon, and the default model's other inputs.

Training and online use both call `look_ahead`, so their inputs cannot differ. The inputs are
described in `common.model_inputs`.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..common.model_inputs import BY_FLOWGATE, OVERALL, SMALLEST_SHARE
from ..common.pausing import pause_point
from ..estimation.estimate import Estimate
from ..grid.day_model import DayModel
from ..grid.model.points import OperatingPoints
from ..grid.transfer import Solutions
from ..grid.transfer.solutions import LimitKind
from .changes import Change
from .effects import UnitMoves, rms_of_steps, site_effect, site_sensitivities, with_single_loads
from .estimate_errors import EstimateErrors, estimate_errors
from .expected import expected_points, find_redispatch, site_path
from .sensitivity import Sensitivities, find_sensitivities

# These values are judgements. The first is a floor under the spread, in units of margin, since
# other inputs are divided by it.
SMALLEST_SPREAD = 1e-3
# Near TTC = 0 the first-order spread exceeds the margin's whole range. The network shifts its
# median in multiples of the spread, so the spread is capped.
WIDEST_SPREAD = 0.3
SMALLEST_RATIO = 0.03  # Added to a ratio to the spread before its logarithm is taken.
# An array of sensitivities is limited to this many numbers, which take 32 MB. `look_ahead` holds
# about ten such arrays at once. The value is a judgement.
MOST_SENSITIVITIES = 4_000_000


@dataclass(frozen=True)
class LookAhead:
    """The results for n states. Expected states have n × leads rows, ordered by state."""

    points: OperatingPoints  # The n present operating points, followed by the expected ones.
    now: Solutions
    expected: Solutions
    sensitivities: Sensitivities  # of the expected states
    # By cause, the variance that it adds to each margin, as (n, leads, flowgates).
    variances: dict[str, np.ndarray]
    errors: EstimateErrors  # what the state estimate adds
    inputs: np.ndarray  # (n, leads, names), as `input_names` orders them
    # (n, 1 + leads): the imbalance of a what-if change that no unit can take up, now and ahead.
    shortfall_mw: np.ndarray


def windows_at_once(model: DayModel, leads: int) -> int:
    """The most windows that `look_ahead` should be given, so that its memory stays bounded."""
    simulator = model.simulator
    per_window = leads * len(simulator.flowgates) * simulator.bus_branch.node_count
    return max(1, MOST_SENSITIVITIES // per_window)


def look_ahead(
    model: DayModel,
    states: Estimate,
    intervals: np.ndarray,
    windows: np.ndarray,
    leads: np.ndarray,
    change: Change | None = None,
) -> LookAhead:
    """Solves the present and the expected states, and computes the model's inputs from them.

    Args:
        model: The operating day's simulator and plan.
        states: The estimated states.
        intervals: Each state's interval of the day.
        windows: For each forecast, the rows of `states` that it reads, as (n, WINDOW) and oldest
            first. A short window repeats its oldest row.
        leads: The horizons in intervals, as (n, leads).
        change: A what-if change, which is applied to the present and to the expected states.
    """
    points, last = states.points, windows[:, -1]
    present, count = points[last], len(windows)
    redispatch = find_redispatch(model, points, intervals)
    paths = [
        site_path(
            sites, sites.output(points.unit_mw, points.load_mw)[windows], intervals[windows], leads
        )
        for sites in model.sites
    ]
    stepped = windows[:, 1:] != windows[:, :-1]
    then = np.minimum(intervals[last, None] + leads, model.intervals)
    units = UnitMoves(model, states, redispatch, intervals, windows, stepped)
    kept = units.expected_redispatch(then)
    ahead = expected_points(model, present, kept, intervals[last], paths, leads)
    start = states.voltage[np.concatenate([last, np.repeat(last, leads.shape[1])])]
    both = OperatingPoints.join([present, ahead])
    shortfall = np.zeros(len(both))
    if change:
        # A change needs balanced states, so that only its own imbalance is shared out.
        balanced = model.simulator.solve(both, limits=False, start=start)
        output = np.where(balanced.solved[:, None], balanced.unit_mw, both.unit_mw)
        both = replace(both, unit_mw=output)
        shortfall = change.shortfall_mw(model.simulator, both)
        both = change.apply(model.simulator, both)
        ahead = both[count:]
    pause_point()
    solutions = model.simulator.solve(both, start=start)
    now, expected = solutions[:count], solutions[count:]
    pause_point()
    found = find_sensitivities(model, ahead, expected)
    pause_point()

    def by_lead(values: np.ndarray) -> np.ndarray:
        return values.reshape(*leads.shape, *values.shape[1:])

    bus, loads, unit, links = map(by_lead, (found.bus, found.load, found.unit, found.link))
    effects = {
        sites.kind: site_effect(sites.loading, path, by_site)
        for sites, path, by_site in zip(
            model.sites, paths, site_sensitivities(model, loads, unit, then), strict=True
        )
    }
    if model.network:  # the models of format 2 were trained without this
        effects["load"] = with_single_loads(
            effects["load"],
            model,
            points.load_mw[windows],
            intervals[windows],
            stepped,
            loads,
            leads,
        )
    effects["redispatch"] = units.effect(unit, links, then)

    errors = estimate_errors(model, states[last], both[:count], now, bus)
    estimate_sd = np.sqrt(errors.variance)
    covariance = sum(effect.covariance for effect in effects.values()) + errors.covariance
    variances = {cause: np.einsum("...ii->...i", e.covariance) for cause, e in effects.items()}
    spread = np.sqrt(sum(variances.values()) + estimate_sd**2 + SMALLEST_SPREAD**2)
    steps = stepped.sum(1)

    # Both functions express a quantity in spreads, and then compress large values.
    def signed(values: np.ndarray) -> np.ndarray:
        return np.arcsinh(values / spread)

    def size(values: np.ndarray) -> np.ndarray:
        return np.log(values / spread + SMALLEST_RATIO)

    anchor, kind = by_lead(expected.margin), by_lead(expected.kind)
    load = np.abs(present.load_mw).sum(1)[:, None, None]
    by_flowgate = {
        "anchor": anchor,
        "spread": np.log(spread.clip(max=WIDEST_SPREAD if model.network else None)),
        "now": now.margin[:, None],
        "change": signed(anchor - now.margin[:, None]),
        "ttc": np.log(by_lead(expected.ttc_mw).clip(0) / load.clip(1) + 0.01),
        "headroom": signed(by_lead(found.headroom).clip(0, 1)),
        "thermal": kind == LimitKind.THERMAL,
        "exhausted": kind == LimitKind.ACTIVE,
        "same_limit": (kind == now.kind[:, None])
        & (by_lead(expected.element) == now.element[:, None]),
        "cleared": by_lead(expected.feasible),
        "schedule_step": signed(np.vecdot(unit, units.scheduled_move(then)[:, :, None])),
        "link_spread": size(np.abs(links) @ model.link_capacity),
        "estimate_spread": size(estimate_sd),
    }
    for cause, effect in effects.items():
        innovations = effect.innovations * stepped[:, None, None]
        volatility = np.sqrt(np.vecdot(innovations, innovations) / steps.clip(1)[:, None, None])
        by_flowgate[f"{cause}_spread"] = size(np.sqrt(variances[cause]))
        by_flowgate[f"{cause}_unrest"] = size(volatility * np.sqrt(leads)[..., None])
        by_flowgate[f"{cause}_last"] = signed(innovations[..., -1])
        by_flowgate[f"{cause}_departure"] = signed(effect.departure)

    load_size = np.abs(model.sites[-1].scheduled[intervals[last]]).sum(1).clip(1)
    metered = (states.unit_metered[last] * units.weights).sum(1)
    setpoints = _unplanned_setpoint_steps(model, points, intervals, windows)
    overall = {
        "steps": steps,
        "misfit": np.log(states.residual_ratio[last] + 0.1),
        "units_metered": metered,
        "units_ramp": units.ramping[:, 0],
        "others_ramp": units.ramping[:, 1],
        **{
            name: np.log(share + SMALLEST_SHARE)
            for name, share in {
                "voltage_unrest": rms_of_steps(setpoints, stepped),
                "link_unrest": rms_of_steps(units.link_steps, stepped),
                "unit_unrest": units.volatility,
                "unit_calmest": np.where(stepped, units.steps, units.volatility[:, None]).min(1),
                "unit_departure": units.departure,
                "load_unrest": rms_of_steps(np.abs(paths[-1].innovations).sum(-1), stepped)
                / load_size,
                "load_departure": np.abs(paths[-1].departure).sum(1) / load_size,
            }.items()
        },
    }

    flowgates = spread.shape[-1]
    first, second = np.triu_indices(flowgates, 1)
    table = np.zeros((*leads.shape, len(BY_FLOWGATE), flowgates))
    for place, name in enumerate(BY_FLOWGATE):
        if name in by_flowgate:  # A grid may have no wind or no solar plants.
            table[:, :, place] = by_flowgate[name]
    whole = np.empty((*leads.shape, len(OVERALL)))
    for place, name in enumerate(OVERALL):
        whole[..., place] = leads if name == "lead" else overall[name][:, None]
    correlation = np.asarray(covariance)[..., first, second] / (
        spread[..., first] * spread[..., second]
    )
    inputs = np.concatenate([table.reshape(*leads.shape, -1), whole, correlation], axis=-1)
    variances["meters"] = errors.variance
    shortfall = np.column_stack([shortfall[:count], by_lead(shortfall[count:])])
    return LookAhead(both, now, expected, found, variances, errors, inputs, shortfall)


def _unplanned_setpoint_steps(
    model: DayModel, points: OperatingPoints, intervals: np.ndarray, windows: np.ndarray
) -> np.ndarray:
    """For each step of each window, the largest move of a set-point that was not scheduled."""
    assert points.setpoint_pu is not None
    setpoints = np.where(points.setpoint_pu > 0, points.setpoint_pu, np.nan)
    if (planned := model.schedule.setpoint_pu) is not None:
        setpoints -= np.where(planned > 0, planned, np.nan)[intervals]
    return np.nan_to_num(np.abs(np.diff(setpoints[windows], axis=1))).max(-1, initial=0)
