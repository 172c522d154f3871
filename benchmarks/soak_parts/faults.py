"""Each kind of fault. It is set up at 18:55, five minutes before the night's run."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from random import Random

from gridmargin.infra.store.objects import StoreError
from gridmargin.infra.store.registry import version_folder

from .scheduler import Cancelled, MachineLost, Terminated
from .world import World


@dataclass(frozen=True)
class InjectedFault:
    name: str
    strike: Callable[[World, Random], None]
    own_version: bool  # whether the day must get one all the same
    event: str | None  # the alarm that it must raise; with None, there must be none


def _at_a_step(world: World, rng: Random, action: Callable[[], None]) -> None:
    """In the scenarios, in training, or after any one of the writes that publish."""
    step, writes = (
        rng.choice(["scenarios", "train", "publish"]),
        rng.randint(1, len(world.files) + 2),
    )

    def after_write(left: int) -> None:
        if left:
            world.strikes["change"] = lambda: after_write(left - 1)
        else:
            action()

    world.strikes[step] = (lambda: after_write(writes)) if step == "publish" else action


def _ending(error: type[BaseException], minutes_away: tuple[int, int] = (0, 0)) -> Callable:
    def strike(world: World, rng: Random) -> None:
        def end() -> None:
            world.scheduler.worker_away_until = world.clock.after(
                minutes=rng.uniform(*minutes_away)
            )
            raise error

        _at_a_step(world, rng, end)

    return strike


def _from_now(part: str | None, until: str, minutes: tuple[float, float]) -> Callable:
    def strike(world: World, rng: Random) -> None:
        owner = getattr(world, part) if part else world
        setattr(owner, until, world.clock.after(minutes=rng.uniform(*minutes)))

    return strike


def _at(step: str | None, strike: Callable[[World, Random], None]) -> Callable:
    def later(world: World, rng: Random) -> None:
        if step:
            world.strikes[step] = lambda: strike(world, rng)
        else:
            _at_a_step(world, rng, lambda: strike(world, rng))

    return later


def _both(*strikes: Callable[[World, Random], None]) -> Callable:
    return lambda world, rng: [strike(world, rng) for strike in strikes]


def _rotate_keys(world: World, _: Random) -> None:
    world.s3.access_key += 1


def _newest(world: World) -> str:
    return world.registry.version_states(world.study.name).promoted()[-1]


def _damage(world: World, rng: Random) -> None:
    world.damaged.add(version := _newest(world))
    key = f"{version_folder(world.study.name, version)}/{rng.choice(sorted(world.files))}"
    world.registry.store.write(key, b"rot")


def _roll_back_while_listings_fail(world: World, _: Random) -> None:
    """The operator tries again only if told that it failed."""
    version = _newest(world)
    world.s3.unlisted_until = world.clock.after(minutes=1)
    with suppress(StoreError):
        return world.registry.rollback(world.study.name, version)
    world.clock.sleep(120)
    return world.registry.rollback(world.study.name, version)


def _reject(world: World, _: Random) -> None:
    world.strikes["checks"] = lambda: None


def _drift(world: World, _: Random) -> None:
    world.strikes["drift"] = lambda: None


def _server_away(minutes: tuple[float, float]) -> Callable:
    return _at("scenarios", _from_now("scheduler", "server_away_until", minutes))


_busy_webhook = _at("publish", _from_now("webhook", "busy_until", (1, 4)))

FAULTS = (
    InjectedFault("machine lost for minutes", _ending(MachineLost, (1, 90)), True, "crashed"),
    InjectedFault("machine lost for days", _ending(MachineLost, (1800, 4000)), False, "crashed"),
    InjectedFault("container stopped", _ending(Terminated, (1, 5)), True, "crashed"),
    InjectedFault("run cancelled", _ending(Cancelled), False, "cancelled"),
    InjectedFault("run hangs", _at("train", lambda world, _: world.hang()), False, "failed"),
    InjectedFault("Prefect away in a run", _server_away((1, 12)), True, None),
    InjectedFault(
        "Prefect away as a run fails", _both(_server_away((30, 60)), _reject), False, "failed"
    ),
    InjectedFault("study away", _from_now(None, "study_away_until", (6, 100)), True, None),
    InjectedFault("dispatch late", _from_now(None, "dispatch_due", (6, 120)), True, None),
    InjectedFault(
        "dispatch never comes", _from_now(None, "dispatch_due", (300, 600)), False, "failed"
    ),
    InjectedFault("GPU node slow", _from_now(None, "gpu_due", (6, 30)), True, None),
    InjectedFault("GPU node never comes", _from_now(None, "gpu_due", (60, 600)), True, None),
    InjectedFault(
        "S3 away for a minute", _at(None, _from_now("s3", "away_until", (0.1, 1))), True, None
    ),
    InjectedFault(
        "S3 away for long", _at(None, _from_now("s3", "away_until", (20, 300))), False, "failed"
    ),
    InjectedFault("keys rotated", _at(None, _rotate_keys), True, None),
    InjectedFault(
        "deletes refused", _from_now("s3", "undeletable_until", (1200, 1300)), True, "failed"
    ),
    InjectedFault(
        "rollback while listings fail",
        _at("promoted", _roll_back_while_listings_fail),
        False,
        "no-model",
    ),
    InjectedFault("version damaged", _at("promoted", _damage), False, "no-model"),
    InjectedFault("checks fail, webhook busy", _both(_reject, _busy_webhook), False, "failed"),
    InjectedFault("drift", _drift, True, "drift"),
)
