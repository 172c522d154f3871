"""gridmargin check: reads all of a study's inputs, and reports how they were interpreted."""

import shlex
from collections import Counter
from dataclasses import asdict, replace
from datetime import date
from pathlib import Path
from textwrap import indent
from typing import TYPE_CHECKING, Any

import click

from ..common.wording import listed
from .options import (
    date_option,
    explaining_default_date,
    json_option,
    plot_format,
    plot_option,
    study_argument,
)
from .output import print_json, print_table, print_warnings, summed_warnings, write_file
from .processes import program

if TYPE_CHECKING:
    import pandas as pd

    from ..grid.model.network import Network
    from ..scenarios.plan import ScenarioPlan
    from ..study.inputs import DayInputs, GridInputs

NIGHT = (
    "{samples:,} samples: about {core_hours:.2g} core-hours, {memory_gb:.1f} GB of memory on two "
    "cores, and {dataset_gb:.2g} GB stored"
)
CORRECT_THE_PLAN = (
    "correct the MW, Mvar and switching planned at those buses, then run this check again"
)
NO_TAGS = "none; snapshots need none, and for meters `--tag-list` prints a list to fill in"
NO_DISPATCH = (
    "the study has no dispatch, so it serves `gridmargin ttc` only. Add `dispatch.load`, "
    "`dispatch.generation` or `dispatch.cases` to train models."
)


@click.command()
@study_argument
@date_option
@plot_option("the day's load, generation and flowgates", "day.png")
@click.option(
    "--tag-list",
    is_flag=True,
    help="Print only a tag list to fill in, as CSV, with a row for everything that can be "
    "measured.",
)
@click.option(
    "--interfaces",
    is_flag=True,
    help="Print only the interfaces between the network's areas, as flowgates to paste into a "
    "study. STUDY may then be a network file.",
)
@click.option(
    "--details",
    is_flag=True,
    help="Show every warning. Without it, many warnings that differ only in names and numbers are "
    "shown as one.",
)
@json_option
def check(
    study: str,
    day: date | None,
    plot: Path | None,
    tag_list: bool,
    interfaces: bool,
    details: bool,
    as_json: bool,
) -> None:
    """Check a study's files, and show how they were read.

    It solves the power flow for each interval of the day, says whether the meters determine the
    state, and estimates the time and memory that training will take. It stores nothing, and starts
    neither Prefect nor Ray.

    STUDY is a study file, or new-england-39 for the built-in study.

    \b
    Example:
      gridmargin check new-england-39 --date 2026-11-01 --plot day.png
      gridmargin check new-england-39 --tag-list > tags.csv
      gridmargin check case118.m --interfaces
    """
    from ..study import load_study
    from ..study.dispatch.schedule import has_schedule
    from ..study.inputs import load_grid, load_inputs, load_study_network
    from ..tables import Sources

    sources = Sources()
    if tag_list:
        from ..study.tags import tag_list_to_fill_in

        click.echo(tag_list_to_fill_in(load_study_network(study, sources)), nl=False)
        return
    if interfaces:
        _print_interfaces(load_study_network(study, sources), as_json)
        return
    keys = load_study(study, sources)
    if day or plot or has_schedule(keys.dispatch, keys.uncertainty):
        with explaining_default_date(day):
            inputs = load_inputs(study, day, sources)
        report = _day_report(inputs)
        if plot:
            write_file(plot, _plot(inputs, plot_format(plot)))
            click.echo(f"Wrote {plot}", err=True)
    else:
        report = _grid_report(load_grid(study, sources))
        report["warnings"].append(NO_DISPATCH)
    if as_json:
        print_json(report)
    else:
        _print_report(report, study)
    warnings = report["warnings"]
    print_warnings(warnings if details else summed_warnings(warnings, "--details"))


def _print_interfaces(network: "Network", as_json: bool) -> None:
    import yaml

    from ..study.interfaces import find_interfaces

    found = find_interfaces(network)
    if as_json:
        print_json({"flowgates": {each.name: each.flowgate for each in found}})
        return
    click.echo("flowgates:")
    for each in found:
        text = yaml.safe_dump({each.name: each.flowgate}, default_flow_style=None, sort_keys=False)
        click.echo(indent(f"# {each.flow_mw:,.0f} MW as saved\n{text}", "  "), nl=False)


def _plot(inputs: "DayInputs", file_format: str) -> bytes:
    from ..study.dispatch.plot import plot_day

    title, solutions = f"{inputs.study.name}, {inputs.day}", inputs.simulator.solve(inputs.points)
    return plot_day(
        title,
        inputs.times,
        inputs.points,
        inputs.network.units.index,
        inputs.roles,
        solutions,
        inputs.study.gammas,
        file_format,
    )


def _grid_report(grid: "GridInputs") -> dict[str, Any]:
    network, roles = grid.network, grid.roles
    return {
        "study": grid.study.name,
        "timezone": grid.study.timezone,
        "date": None,
        "network": {
            "file": network.name,
            "buses": len(network.buses),
            "branches": len(network.connections),
            "areas": network.areas,
            "units": list(network.units.index),
            "links": list(network.links.index),
        },
        "roles": {
            "dispatchable": list(network.units.index[roles.dispatchable]),
            "wind": roles.wind,
            "solar": roles.solar,
        },
        "unsolved": None,
        "cases": None,
        "settings": {},
        "tables": {},
        "flowgates": {
            name: {"branches": flowgate.branches, "gamma": flowgate.gamma, "flow_mw": []}
            for name, flowgate in grid.study.flowgates.items()
        },
        "submodels": grid.study.submodels,
        "outages": [],
        "tags": {tag.name: tag.measurement for tag in grid.tags.tags} if grid.tags else {},
        "meters": None,
        "night": None,
        "times": [],
        "load_mw": [],
        "generation_mw": [],
        "forecast_errors": [],
        "warnings": list(grid.warnings),
    }


def _day_report(inputs: "DayInputs") -> dict[str, Any]:
    from ..scenarios.planning import plan_scenarios
    from ..scenarios.simulation import estimate_night

    plan, report = plan_scenarios(inputs), _grid_report(inputs)
    for flowgate, flows in zip(report["flowgates"].values(), inputs.flows.flow_mw.T, strict=True):
        solved = zip(flows.round(3).tolist(), inputs.flows.solved, strict=True)
        flowgate["flow_mw"] = [flow if is_solved else None for flow, is_solved in solved]
    meters, about_the_meters = _meter_report(plan, inputs)
    return report | {
        "date": inputs.day.isoformat(),
        "unsolved": asdict(inputs.unsolved) if inputs.unsolved else None,
        "cases": asdict(inputs.cases) if inputs.cases else None,
        "settings": {
            setting.column: [{"time": time, "value": value} for time, value in setting.changes]
            for setting in inputs.settings
        },
        "tables": {key: asdict(table) for key, table in inputs.tables.items()},
        "outages": [
            {"element": element, "start": _bound(start), "end": _bound(end)}
            for element, start, end in inputs.outages
        ],
        "times": [time.isoformat() for time in inputs.times],
        "load_mw": inputs.points.load_mw.sum(axis=1).round(6).tolist(),
        "generation_mw": inputs.points.unit_mw.sum(axis=1).round(6).tolist(),
        "meters": meters,
        "night": asdict(estimate_night(plan, inputs.study.model, len(inputs.study.submodels))),
        "forecast_errors": plan.error_report,
        "warnings": [*inputs.warnings, *plan.warnings, *about_the_meters],
    }


def _meter_report(plan: "ScenarioPlan", inputs: "DayInputs") -> tuple[dict[str, Any], list[str]]:
    """Returns how well the meters determine the state at peak load, and any warnings."""
    from ..features.metering import DECISIVE_SHARE, assess_metering
    from ..scenarios.telemetry import true_readings

    meters = list(plan.tagged_meters) or plan.usual_meters[: len(plan.features)]
    report: dict[str, Any] = {"count": len(meters), "determine_the_state": False}
    if not inputs.flows.solved.any():
        return report | {"undetermined": [], "flowgates": {}}, []
    peak = int((inputs.points.load_mw.sum(1) * inputs.flows.solved).argmax())
    point = replace(plan.model.schedule[[peak]], unit_mw=inputs.flows.unit_mw[[peak]])
    model, voltage = plan.model.configured(point.configurations[0]), inputs.flows.voltage[[peak]]
    undetermined, flowgates = assess_metering(
        model, meters, peak, lambda some: true_readings(model, some, point, voltage)
    )
    warnings = [
        f"measurements.tags: the meters do not determine the power at bus "
        f"{listed(found.undetermined)}, on which the margin of {name} depends, so Ω will seldom be "
        "trusted. Meter MW and Mvar there, or the flows and voltages around."
        for name, found in flowgates.items()
        if found.assumed_share > DECISIVE_SHARE
    ]
    return report | {
        "determine_the_state": not undetermined,
        "undetermined": undetermined,
        "flowgates": {name: asdict(found) for name, found in flowgates.items()},
    }, warnings


def _bound(time: "pd.Timestamp") -> str | None:
    from ..study.dispatch.outages import ALWAYS

    return None if time in ALWAYS else time.isoformat()


def _print_report(report: dict[str, Any], reference: str) -> None:
    unsolved = report["unsolved"] if (report["unsolved"] or {}).get("much_of_the_day") else None
    if unsolved:
        _print_unsolved(unsolved, len(report["times"]))
    print_table(["study", report["study"]], _facts(report))
    if report["tables"]:
        click.echo()
        print_table(
            ["table", "file", "series", "time from", "step", "covers"],
            (_table_row(key, table) for key, table in report["tables"].items()),
        )
        for key, table in report["tables"].items():
            for note in table["notes"]:
                click.echo(f"{key}: {note}")
    if report["settings"]:
        click.echo()
        print_table(
            ["planned setting", "values"],
            (
                [
                    column,
                    listed((f"{c['value']:g} from {c['time'][11:16]}" for c in changes), 4) or "-",
                ]
                for column, changes in report["settings"].items()
            ),
        )
    if report["outages"]:
        click.echo()
        print_table(
            ["planned outage", "from", "until"],
            (
                [
                    outage["element"],
                    *((outage[key] or "-")[:16].replace("T", " ") for key in ("start", "end")),
                ]
                for outage in report["outages"]
            ),
        )
    click.echo()
    print_table(
        ["flowgate", "branches", "gamma", "flow over the day"],
        (
            [
                name,
                listed(flowgate["branches"], 5),
                f"{flowgate['gamma']:g}",
                _range(flowgate["flow_mw"]),
            ]
            for name, flowgate in report["flowgates"].items()
        ),
    )
    if report["tags"] and report["meters"] and report["meters"]["flowgates"]:
        _print_metering(report["meters"]["flowgates"])
    if unsolved:
        click.echo(f"\nNext: {CORRECT_THE_PLAN}")
        return
    words = (
        ["retrain", reference, "--date", report["date"]] if report["date"] else ["ttc", reference]
    )
    click.echo(f"\nNext: {program()} {shlex.join(words)}")


def _print_metering(flowgates: dict[str, Any]) -> None:
    click.echo()
    print_table(
        ["flowgate", "SD of its margin", "meters that would help most, and the SD with each"],
        (
            [
                name,
                f"{found['margin_sd']:.4f}",
                ", ".join(f"{m['measurement']} ({m['margin_sd']:.4f})" for m in found["suggested"])
                or "-",
            ]
            for name, found in flowgates.items()
        ),
    )


def _print_unsolved(unsolved: dict[str, Any], intervals: int) -> None:
    click.echo(
        f"The power flow has no solution in {unsolved['intervals']} of {intervals} intervals, "
        f"first at {unsolved['first'][11:16]}.\n"
    )
    print_table(
        [f"worst buses at {unsolved['examined'][11:16]}", "load MW", "load Mvar", "last solved pu"],
        (
            [
                bus["bus"],
                f"{bus['load_mw']:,.1f}",
                f"{bus['load_mvar']:,.1f}",
                "-" if bus["vm_pu"] is None else f"{bus['vm_pu']:.2f}",
            ]
            for bus in unsolved["worst_buses"]
        ),
    )
    click.echo()


def _cases(cases: dict[str, Any] | None) -> str:
    from ..tables.names import count

    if not cases:
        return ""
    return (
        f"{len(cases['times'])} in {cases['source']}, {cases['step_minutes']} min apart, with "
        f"{count(cases['configurations'], 'configuration')} of switches, taps and ratings"
    )


def _facts(report: dict[str, Any]) -> list[list[str]]:
    from ..tables.names import count, listing

    network, roles = report["network"], report["roles"]
    fixed = len(network["units"]) - sum(map(len, roles.values()))
    facts = [
        ["network", f"{network['file']}: {network['buses']} buses, {network['branches']} branches"],
        ["areas", listing(network["areas"], 8)],
        ["DC links", listing(network["links"])],
        *(
            [role, f"{count(len(units), 'unit')}: {listing(units, 3)}" if units else ""]
            for role, units in roles.items()
        ),
        ["as scheduled", count(fixed, "other unit") if fixed else ""],
        ["tags", _meters(report["tags"]) or NO_TAGS],
        ["sub-models", listing(list(report["submodels"]), 8)],
    ]
    if meters := report["meters"]:
        reach = "which determine the state"
        if not meters["determine_the_state"]:
            reach = (
                f"which do NOT determine the state at {len(meters['undetermined'])} of the buses"
            )
        assumed = "" if report["tags"] else " assumed in the absence of a tag list"
        solved = len(report["times"]) - (report["unsolved"] or {}).get("intervals", 0)
        facts += [
            ["day", f"{report['date']} in {report['timezone']}, {len(report['times'])} intervals"],
            ["cases", _cases(report["cases"])],
            ["power flow", f"solved in {solved} of {len(report['times'])} intervals"],
            ["meters", f"{meters['count']}{assumed}, {reach}"],
            ["load", _range(report["load_mw"])],
            ["generation", _range(report["generation_mw"])],
            ["a night", NIGHT.format(**report["night"])],
        ]
    return [fact for fact in facts if fact[1]]


def _meters(tags: dict[str, str]) -> str:
    kinds = Counter(measurement.partition(":")[0] for measurement in tags.values())
    return ", ".join(f"{number} {kind}" for kind, number in kinds.items())


def _table_row(key: str, table: dict[str, Any]) -> list[str]:
    return [
        key,
        table["file"].replace("\\", "/").rpartition("/")[2],
        f"{len(table['columns'])}, {table['layout']}",
        ", ".join(table["time_columns"]),
        f"{table['step_minutes']:g} min" if table["step_minutes"] else "-",
        f"{table['first'][:10]} to {table['last'][:10]}" if table["first"] else "any day",
    ]


def _range(values: list[float | None]) -> str:
    known = [value for value in values if value is not None]
    return f"{min(known):,.0f} to {max(known):,.0f} MW" if known else "-"
