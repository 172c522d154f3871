"""Runs the nights, and notes each way in which one falls short."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from pathlib import Path
from random import Random

import pandas as pd

from gridmargin.common.errors import GridmarginError
from gridmargin.infra.store.changes import day_of
from gridmargin.infra.store.layout import HISTORY_DAYS, KEEP_DAYS
from gridmargin.infra.store.registry import version_folder

from .faults import FAULTS, InjectedFault
from .world import FIXTURE, FLOWS, PASSWORD, STORE, World

FIRST_DAY, DAY = date(2027, 1, 1), timedelta(days=1)
EVENING = time(18, 55)
GROWTH_ALLOWED = 1.15  # how many days a store holds depends on the last weeks' faults


@dataclass
class SoakNight:
    """From one evening to the next. `day` is the operating day that it prepares."""

    day: date
    fault: InjectedFault | None
    worker_away: bool  # since an earlier night
    own_version: bool = False
    alarms: list[dict] = field(default_factory=list)
    objects: int = 0
    stored_bytes: int = 0
    poll_requests: int = 0
    poll_keys: int = 0


@dataclass
class Soak:
    nights: list[SoakNight] = field(default_factory=list)
    alarms: list[dict] = field(default_factory=list)
    reads: int = 0  # looks at the store, one after each write and each delete
    problems: list[str] = field(default_factory=list)


def run_soak(
    nights: int, seed: int, rate: float = 0.5, keep: int = KEEP_DAYS, history: int = HISTORY_DAYS
) -> Soak:
    """After each normal night, a fault strikes with probability `rate`; each kind in its turn."""
    rng, soak, kinds = Random(seed), Soak(), []
    with ExitStack() as stack:
        world = World(FIRST_DAY, Path(stack.enter_context(tempfile.TemporaryDirectory())), stack)
        world.s3.after_change = lambda: _after_change(world, soak)
        common = {"study": str(world.study_file), "store": STORE}
        parameters = {flow.name: common for flow in FLOWS}
        parameters["prune"] = common | {"keep": keep, "keep_history": history}
        world.clock.now += timedelta(hours=EVENING.hour, minutes=EVENING.minute)
        world.scheduler.schedule(FIRST_DAY, world.zone, parameters)
        world.scheduler.runs = [
            r for r in world.scheduler.runs if r.expected_start_time > world.clock.now
        ]
        for number in range(nights):
            night = SoakNight(FIRST_DAY + (number + 1) * DAY, None, _worker_away(world))
            last = soak.nights[-1] if keep < number < nights - 4 else None
            if last and not (last.fault or last.worker_away) and rng.random() < rate:
                kinds = kinds or rng.sample(FAULTS, len(FAULTS))
                night.fault = kinds.pop()
                night.fault.strike(world, rng)
            world.scheduler.schedule(night.day, world.zone, parameters)
            if number == 0:  # no version was in force on the day before
                world.scheduler.runs = [r for r in world.scheduler.runs if r.flow != "backtest"]
            _live_through(world, night, soak)
            soak.nights.append(night)
        soak.alarms = world.webhook.alarms
        soak.problems += [*_shortfalls(soak, world), *_growth(soak.nights[keep + history :])]
    return soak


def _worker_away(world: World) -> bool:
    return world.scheduler.worker_away_until > world.clock.now


def _after_change(world: World, soak: Soak) -> None:
    """A reader looks between any two writes. Every version that it finds must be whole."""
    catalog, study = world.assessor.catalog, world.study.name
    catalog.poll()
    if not catalog.store_error and study in catalog.version_states:
        soak.reads += 1
        for version in set(catalog.version_states[study].stored()) - world.damaged:
            folder = world.registry.store.path(version_folder(study, version))
            for name in (*world.files, "manifest.json"):
                content = world.s3.objects.get(f"{folder}/{name}")
                if content is None or content != world.files.get(name, content):
                    soak.problems.append(f"a reader saw {version} without its {name}")
    world.step("change")


def _live_through(world: World, night: SoakNight, soak: Soak) -> None:
    told, catalog = len(world.webhook.alarms), world.assessor.catalog
    world.scheduler.work_until(datetime.combine(night.day, EVENING, world.zone))
    night.alarms = world.webhook.alarms[told:]
    catalog.poll()
    world.s3.requests = world.s3.keys_listed = 0
    catalog.poll()
    night.poll_requests, night.poll_keys = world.s3.requests, world.s3.keys_listed
    night.objects = len(world.s3.objects)
    night.stored_bytes = sum(map(len, world.s3.objects.values()))
    if any(PASSWORD.encode() in content for content in world.s3.objects.values()):
        soak.problems.append(f"{night.day}: the store holds a password")

    states = pd.read_csv(FIXTURE / "states.csv", nrows=4).drop(columns="time")
    end = datetime.combine(night.day, time(18, 45), world.zone)
    states.index = pd.date_range(end=end, periods=4, freq="15min", name="time")
    try:
        [answer] = world.assessor.assess(states, latest=True)
    except GridmarginError as error:
        soak.problems.append(f"{night.day}: no answer: {error}")
        return
    night.own_version = bool(answer.version) and day_of(answer.version) == night.day
    if not answer.omega:
        soak.problems.append(f"{night.day}: no Ω")
    if (catalog.coverage[world.study.name].age_days() == 0) != night.own_version:
        soak.problems.append(f"{night.day}: the service misjudges its health")


def _shortfalls(soak: Soak, world: World) -> Iterator[str]:
    for number, night in enumerate(soak.nights):
        fault, events = night.fault, [alarm["event"] for alarm in night.alarms]
        what = f"{night.day} ({fault.name if fault else 'no fault'})"
        name = f"{world.study.name} {night.day}"
        about_day = [a for a in soak.alarms if a["run"] == name and a["event"] == "no-model"]
        if not night.own_version and not about_day:
            yield f"{what}: neither a version of its own nor an alarm"
        if night.worker_away:
            continue
        if not night.own_version and (not fault or fault.own_version):
            yield f"{what}: no version of its own"
        if events and not (fault and fault.event):
            yield f"{what}: a needless alarm: {night.alarms[0]['text']}"
        for later in soak.nights[number + 1 :]:  # with no worker, an alarm waits for its return
            if not later.worker_away:
                break
            events += [alarm["event"] for alarm in later.alarms]
        if fault and fault.event and fault.event not in events:
            yield f"{what}: no `{fault.event}` alarm"
        on_cpus = world.devices.get(night.day) == "cpu"
        if on_cpus != bool(fault and fault.name == "GPU node never comes"):
            yield f"{what}: trained on the wrong device"
    if world.scored != [night.day for night in soak.nights[:-1]]:
        yield "the backtests did not score each day once"


def _growth(settled: list[SoakNight]) -> Iterator[str]:
    """Once pruning has something to remove of each kind, later nights are like earlier ones."""
    half = len(settled) // 2
    for figure in ("objects", "stored_bytes", "poll_requests", "poll_keys") if half else ():
        values = [getattr(night, figure) for night in settled]
        if max(values[half:]) > GROWTH_ALLOWED * max(values[:half]):
            yield f"{figure} grew from {max(values[:half])} to {max(values[half:])}"
