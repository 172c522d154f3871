"""gridmargin models: lists the published versions, and changes which one is in force."""

from datetime import date
from typing import TYPE_CHECKING, Any

import click

from ..common.errors import InputError
from ..infra.store.layout import FEWEST_HISTORY_DAYS, KEEP_DAYS
from .options import day_option, json_option, store_option
from .output import print_json, print_table, print_warnings

if TYPE_CHECKING:
    from ..infra.store.registry import Registry

# How long to retry a store that does not answer. It is short, because a user is waiting.
PATIENCE_SECONDS = 10

study_option = click.option(
    "--study",
    metavar="NAME",
    help="The study's name. It is needed only if the store holds several studies.",
)
reason_option = click.option(
    "--reason",
    default="",
    help="The reason for the change. It is recorded, and `gridmargin models show` lists it.",
)


@click.group()
def models() -> None:
    """List, inspect, promote, roll back and prune published versions.

    A version is the set of models that one retrain publishes for one operating day. The version in
    force is the one that answers for a day.

    \b
    Example:
      gridmargin models list
    """


@models.command("list")
@click.option(
    "--study",
    metavar="NAME",
    help="List only this study's versions. Default: those of every study in the store.",
)
@store_option
@json_option
def list_versions(study: str | None, store: str | None, as_json: bool) -> None:
    """List the versions, oldest first, and mark the one in force on each day.

    \b
    Example:
      gridmargin models list --store s3://bucket/prefix
    """
    from ..infra.store.changes import day_of

    registry = _open(store)
    rows: list[dict[str, Any]] = []
    for name in [registry.choose_study(study)] if study else registry.studies():
        version_states = registry.version_states(name)
        rows += [
            {
                "study": name,
                "version": version,
                "date": str(day_of(version)),
                "state": version_states.states[version],
                "in_force": version_states.in_force(day_of(version)) == version,
            }
            for version in sorted(version_states.stored(), key=day_of)
        ]
    if as_json:
        print_json({"versions": rows})
    elif rows:
        print_table(
            ["study", "version", "day", "state", "in force that day"],
            ([*list(row.values())[:-1], "yes" if row["in_force"] else ""] for row in rows),
        )
    else:
        click.echo(f"{registry.store.url} holds no version yet: run `gridmargin retrain`.")


@models.command()
@click.argument("version", required=False)
@study_option
@store_option
@json_option
def show(version: str | None, study: str | None, store: str | None, as_json: bool) -> None:
    """Show a version's scores, backtests and history.

    It also verifies the version's files against their hashes. By default, VERSION is the last one
    promoted, or else the last one stored.

    \b
    Example:
      gridmargin models show 2026-07-01.3f9a1c2e
    """
    registry = _open(store)
    study = _study_of(registry, study, version)
    version_states = registry.version_states(study)
    version = (
        version
        or (version_states.promoted() or version_states.stored() or [*version_states.states])[-1]
    )
    state = registry.state(study, version)
    manifest, _ = registry.load(study, version)
    changes, backtests = registry.changes(study, version), registry.backtests(study, version)
    if as_json:
        record = [change.model_dump(mode="json") for change in changes]
        since = {"state": state, "changes": record, "backtests": backtests}
        print_json(manifest.model_dump(mode="json") | since)
        return
    click.echo(f"Version {version} of {study}: {state}; its files match their hashes")
    click.echo(
        f"Operating day {manifest.operating_day} ({manifest.timezone}), "
        f"{manifest.samples:,} samples, seed {manifest.seed}\n"
    )
    print_table(
        ["sub-model", "flowgates (gamma)", "log-likelihood", "conditional reliability %"],
        (
            [
                name,
                ", ".join(
                    f"{flowgate} ({manifest.gammas[flowgate]:g})" for flowgate in entry.flowgates
                ),
                _figures([entry.scores.get("log_likelihood")]),
                _figures(entry.scores.get("reliability_pct", [])),
            ]
            for name, entry in manifest.submodels.items()
        ),
    )
    if backtests:
        click.echo()
        print_table(
            ["backtest of", "sub-model", "90% intervals covered", "CRPS / persistence's"],
            (
                [
                    day,
                    name,
                    _figures(pooled["coverage_90"]),
                    _figures([pooled["crps_to_persistence"]]),
                ]
                for day, scores in backtests.items()
                for name, pooled in scores.items()
            ),
        )
    click.echo()
    print_table(
        ["time (UTC)", "change", "by", "why"],
        ([f"{c.time:%Y-%m-%d %H:%M:%S}", c.action, c.user, "\n".join(c.reasons)] for c in changes),
    )


@models.command()
@click.argument("version", required=False)
@day_option("--date", "day", "Promote the version that was published last for this operating day.")
@click.option(
    "--force", is_flag=True, help="Promote a version that did not pass the promotion checks."
)
@reason_option
@study_option
@store_option
@json_option
def promote(
    version: str | None,
    day: date | None,
    force: bool,
    reason: str,
    study: str | None,
    store: str | None,
    as_json: bool,
) -> None:
    """Put VERSION in force for its operating day.

    Give either VERSION, as `gridmargin models list` shows it, or --date.

    \b
    Example:
      gridmargin models promote --date 2026-07-01 --force
      gridmargin models promote 2026-07-01.3f9a1c2e --reason "the outage was called off"
    """
    from ..infra.store.changes import day_of

    if bool(version) == bool(day):
        raise InputError("Give either VERSION or --date. `gridmargin models list` shows both.")
    registry = _open(store)
    study = _study_of(registry, study, version)
    if day:
        version = _last_published(registry, study, day)
    assert version
    if registry.state(study, version) in ("published", "rejected") and not force:
        why = "; ".join(registry.changes(study, version)[-1].reasons) or "its run did not finish"
        raise InputError(
            f"Version {version} has not passed the promotion checks: {why}. "
            "To promote it anyway, add --force."
        )
    registry.promote(study, version, reason)
    _report(registry, study, "promoted", version, day_of(version), as_json)


@models.command()
@click.argument("version", required=False)
@day_option("--date", "day", "Withdraw the version that is in force on this day.")
@click.option(
    "--force",
    is_flag=True,
    help="Withdraw the version even if its day will then have no version, and so no Ω.",
)
@reason_option
@study_option
@store_option
@json_option
def rollback(
    version: str | None,
    day: date | None,
    force: bool,
    reason: str,
    study: str | None,
    store: str | None,
    as_json: bool,
) -> None:
    """Withdraw a version, so that the one before it is in force again.

    By default, VERSION is the last one promoted.

    \b
    Example:
      gridmargin models rollback --date 2026-07-01 --reason "wrong dispatch file"
    """
    from ..infra.store.changes import day_of

    if version and day:
        raise InputError("Give VERSION or --date, not both.")
    registry = _open(store)
    study = _study_of(registry, study, version)
    version_states = registry.version_states(study)
    newest_first = version_states.serving_order(day) if day else version_states.promoted()[::-1]
    version = version or next(iter(newest_first), None)
    if version is None:
        raise InputError(f"{study} has no promoted version to roll back.")
    if version in version_states.promoted() and version_states.serving_order(day_of(version)) == [
        version
    ]:
        if not force:
            raise InputError(
                f"Without {version}, no version could serve {day_of(version)}. "
                "To withdraw it anyway, add --force."
            )
        print_warnings([f"{day_of(version)} will get no Ω until a version is promoted."])
    registry.rollback(study, version, reason)
    _report(registry, study, "rolled back", version, day or day_of(version), as_json)


@models.command()
@click.option(
    "--keep",
    type=click.IntRange(min=0),
    default=KEEP_DAYS,
    show_default=True,
    metavar="DAYS",
    help="The number of operating days to keep, counting back from the newest in the store.",
)
@click.option(
    "--keep-history",
    type=click.IntRange(min=FEWEST_HISTORY_DAYS),
    metavar="DAYS",
    help="Also remove backtests, and the recorded changes of pruned versions, that are older "
    "than this many days. By default they are all kept.",
)
@click.option("--dry-run", is_flag=True, help="List what would be removed, and remove nothing.")
@click.option(
    "--study", metavar="NAME", help="Prune only this study. Default: every study in the store."
)
@store_option
@json_option
def prune(
    keep: int,
    keep_history: int | None,
    dry_run: bool,
    study: str | None,
    store: str | None,
    as_json: bool,
) -> None:
    """Remove old days' versions, data sets, checkpoints, inputs and reports.

    Today and later days are always kept. So are the version in force and the one before it.

    \b
    Example:
      gridmargin models prune --keep 7 --dry-run
    """
    from ..infra.store import pruning as registry_prune

    registry = _open(store)
    folders: list[str] = []
    for name in [registry.choose_study(study)] if study else registry.studies():
        pruning = registry_prune.plan_pruning(registry, name, keep, history_days=keep_history)
        if not dry_run:
            registry_prune.prune(registry, name, pruning)
        folders += pruning.folders + pruning.history
    if as_json:
        print_json({"dry_run": dry_run, "removed": folders})
        return
    verb = "Would remove" if dry_run else "Removed"
    click.echo(
        "\n".join(f"{verb} {folder}" for folder in folders) or "Nothing is old enough to go."
    )


def _open(store: str | None) -> "Registry":
    from ..infra.store.objects import Store
    from ..infra.store.registry import Registry

    return Registry(Store(store, PATIENCE_SECONDS))


def _study_of(registry: "Registry", study: str | None, version: str | None) -> str:
    if version and not study:
        owners = (
            name for name in registry.studies() if version in registry.version_states(name).states
        )
        study = next(owners, None)
    return registry.choose_study(study)


def _last_published(registry: "Registry", study: str, day: date) -> str:
    from ..infra.store.changes import day_of

    versions = [each for each in registry.version_states(study).stored() if day_of(each) == day]
    if not versions:
        raise InputError(f"{study} has no version for {day}. `gridmargin models list` shows all.")
    return max(versions, key=lambda version: registry.changes(study, version)[0].time)


def _figures(values: list[float | None]) -> str:
    return " / ".join(f"{value:.2f}" for value in values if value is not None)


def _report(
    registry: "Registry", study: str, action: str, version: str, day: date, as_json: bool
) -> None:
    in_force = registry.version_states(study).in_force(day)
    if as_json:
        print_json({"study": study, "version": version, "date": str(day), "in_force": in_force})
    else:
        click.echo(f"Version {version} is {action}. In force on {day}: {in_force or 'none'}.")
