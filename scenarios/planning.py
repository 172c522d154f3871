"""Builds a day's scenario plan, and its day model, from the study and the day's inputs."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from ..common.clock import STEP, lead_of
from ..estimation.meters import known_meters
from ..grid.day_model import DayModel, DeparturePrior, MeterAccuracy
from ..grid.site_forecast import SiteForecast
from ..study.inputs import DayInputs
from ..study.scenario_keys import ScenarioSettings, StatedErrors
from .departures import Departures
from .error_model import build_error_model, rows_before_day
from .operations import FEWEST_DAYS, RedispatchModel, learn_redispatch, stated_redispatch
from .plan import ScenarioPlan
from .process import SourceKind
from .sources import Source, find_demand, find_plants, fit_site_forecast, through_midnight


def plan_scenarios(
    inputs: DayInputs, samples: int | None = None, seed: int = 0, strong_wind: bool = False
) -> ScenarioPlan:
    """Learns the error models and plans the simulated days. No actuals from the day on are used.

    Args:
        inputs: The study, the network, the dispatch and the history for the operating day.
        samples: Replaces the study's `scenarios.samples`. It is rounded up to whole days.
        seed: Seeds every simulated day.
        strong_wind: Makes the stated wind errors larger and faster.
    """
    study, intervals = inputs.study, len(inputs.times)
    days = math.ceil((samples or study.scenarios.samples) / intervals)
    settings = study.scenarios.model_copy(update={"samples": days * intervals})
    models = []
    for source in _sources(inputs):
        stated = getattr(study.uncertainty, source.kind) or StatedErrors()
        stated = stated.model_copy(update={"strong": True}) if strong_wind else stated
        history = inputs.history.get(source.kind)
        models.append(build_error_model(source, inputs.times[0], history, stated))
    sites = [fit_site_forecast(each.source, each.groups, settings.bad_day_share) for each in models]
    warnings = [warning for model in models for warning in model.warnings]
    day_model = _day_model(inputs, sites)
    return ScenarioPlan(
        days=days,
        seed=seed,
        times=inputs.times.insert(intervals, inputs.times[-1] + STEP),
        leads=tuple(map(lead_of, study.horizons)) if study.model.is_anchored else (1,),
        sources=[(model.source, model.groups) for model in models],
        departures=Departures(day_model, _redispatch(inputs, warnings), settings),
        error_report=[row for model in models for row in model.report],
        warnings=warnings,
        tagged_meters=tuple(known_meters(day_model, inputs.tags.tags if inputs.tags else ())),
    )


def _sources(inputs: DayInputs) -> list[Source]:
    units, points, out = inputs.network.units, inputs.points, _planned_off(inputs)
    plants: dict[SourceKind, list[str]] = {"wind": inputs.roles.wind, "solar": inputs.roles.solar}
    sources: list[Source] = []
    for kind, names in plants.items():
        if not names:
            continue
        rows, forecast = units.index.get_indexer(pd.Index(names)), None
        if history := inputs.history.get(kind):
            table = history.forecast.reindex(inputs.times.tz_convert("UTC"), columns=names)
            forecast = table.to_numpy(float)
        rating, scheduled = units["max_mw"].to_numpy(float), points.unit_mw * points.unit_on
        sources.append(
            find_plants(kind, rows, names, rating[rows], scheduled[:, rows], forecast, out[:, rows])
        )

    # Load has one site for each column of its history, or else for each area.
    history = inputs.history.get("load")
    if history is not None and history.shares is not None:
        sites, members = list(history.forecast.columns), np.asarray(history.shares) != 0
    else:
        areas = inputs.network.loads["area"].to_numpy(str)
        sites = sorted(set(areas.tolist()))
        members = np.array(sites)[:, None] == areas
    return [*sources, find_demand(sites, members, points.load_mw)]


def _planned_off(inputs: DayInputs) -> np.ndarray:
    units = ("unit " + inputs.network.units.index).to_numpy()
    off = np.zeros(inputs.points.unit_on.shape, bool)
    for element, start, end in inputs.outages:
        off |= np.outer((inputs.times < end) & (inputs.times + STEP > start), units == element)
    return off


def _redispatch(inputs: DayInputs, warnings: list[str]) -> RedispatchModel:
    capacity = inputs.simulator.equipment.unit_capacity * inputs.roles.dispatchable
    if history := inputs.history.get("generation"):
        past = (
            rows_before_day(table, inputs.times[0]) for table in (history.forecast, history.actual)
        )
        if learnt := learn_redispatch(pd.Series(capacity, inputs.network.units.index), *past):
            return learnt
        warnings.append(
            f"uncertainty.generation: has under {FEWEST_DAYS} days of dispatchable units before "
            f"{inputs.day}, so scenarios.redispatch_sd is used"
        )
    return stated_redispatch(capacity, inputs.study.scenarios.redispatch_sd)


def _day_model(inputs: DayInputs, sites: list[SiteForecast]) -> DayModel:
    network, settings = inputs.network, inputs.study.scenarios
    rows = through_midnight(len(inputs.times))
    schedule = inputs.points[rows]
    simulator = inputs.simulator.metered_in(schedule.by_configuration())
    setpoints = np.empty((len(rows), len(network.equipment.regulator_node)))
    for configuration, states in schedule.by_configuration().items():
        configured = simulator.configured(configuration)
        setpoints[states] = configured.equipment.setpoints_of(configured.bus_branch.setpoint)
    if schedule.setpoint_pu is not None:
        setpoints = np.where(schedule.setpoint_pu > 0, schedule.setpoint_pu, setpoints)
    schedule = replace(
        schedule,
        branch_on=simulator.branch_on(schedule),
        setpoint_pu=setpoints,
        configuration=schedule.configurations,
    )
    links = np.vstack([schedule.link_mw, network.links["p_mw"].to_numpy(float)])
    return DayModel(
        simulator=simulator,
        schedule=schedule,
        voltage=inputs.flows.voltage[rows],
        sites=sites,
        accuracy=MeterAccuracy(
            settings.power_noise_mw,
            settings.voltage_noise_pu,
            settings.power_gain_sd,
            settings.voltage_gain_sd,
        ),
        load_area=np.unique(network.loads["area"].to_numpy(str), return_inverse=True)[1],
        link_capacity=np.abs(links).max(0),
        unit_ramp=network.units["ramp_mw_per_min"].to_numpy(float),
        planned_off=_planned_off(inputs)[rows],
        prior=_departure_prior(settings),
    )


def _departure_prior(settings: ScenarioSettings) -> DeparturePrior:
    """Returns the default prior, scaled by the ratio of the study's keys to their defaults."""
    defaults = ScenarioSettings()
    return DeparturePrior().scaled(
        bus_load=settings.bus_load_sd / defaults.bus_load_sd,
        redispatch=settings.redispatch_sd / defaults.redispatch_sd,
    )
