"""The output of `gridmargin ttc`: its JSON, its tables and the state at the limit."""

import csv
import io
import math
from typing import Any

import click

from ..common.margins import threshold_of
from ..grid.transfer import Solutions
from ..grid.transfer.cautions import severity
from ..grid.transfer.explanation import LimitedQuantity, TransferLimit, TtcExplanation
from ..grid.transfer.solutions import Limit
from ..study.schema import Study
from .output import print_table

HEADER = ("flowgate", "flow MW", "TTC MW", "margin", "needed", "secure", "transfer MW")
LIMIT_HEADER = ("limit", "element", "contingency")
READING_HEADER = ("before", "at the limit", "allowed")
MOST_CONTINGENCIES = 5  # How many are shown for each flowgate without --details.
# By the kind of limit, the JSON's keys for a LimitedQuantity, and their formats in a table.
READINGS = {
    "thermal": {
        "loading_before_percent": "{:.1f}%",
        "loading_percent": "{:.1f}%",
        "rating_mva": "{:.1f} MVA",
    },
    "voltage": {
        "voltage_before_pu": "{:.3f} pu",
        "voltage_pu": "{:.3f} pu",
        "band_pu": "{:.3f} pu",
    },
}

JsonObject = dict[str, Any]


def describe_flowgates(
    study: Study, solutions: Solutions, explanations: dict[str, TtcExplanation]
) -> dict[str, JsonObject]:
    """Returns the JSON's `flowgates`."""
    flowgates = {}
    for flowgate, (name, explanation) in enumerate(explanations.items()):
        margin, gamma = float(solutions.margin[0, flowgate]), study.flowgates[name].gamma
        limit = solutions.limit(0, flowgate)
        lowest_first = sorted(
            explanation.contingencies.items(), key=lambda item: item[1].transfer_mw
        )
        flowgates[name] = {
            "flow_mw": float(solutions.flow_mw[0, flowgate]),
            "ttc_mw": float(solutions.ttc_mw[0, flowgate]),
            "lower_bound": limit.kind in ("active", "unfinished"),
            "margin": margin,
            "gamma": gamma,
            "secure": bool(margin >= threshold_of(gamma)),
            "transfer_mw": float(solutions.transfer_mw[0, flowgate]),
            "limit": limit._asdict(),
            "limits": [_limit(each) for each in explanation.limits],
            "contingencies": [{"name": lost} | _limit(each) for lost, each in lowest_first],
            "violations": [
                _element(each.limit, each.quantity) | {"reason": each.reason}
                for each in sorted(explanation.violations, key=severity, reverse=True)
            ],
            "controls": [
                {
                    "element": move.element,
                    "saved": None if math.isnan(move.saved) else float(move.saved),
                    "position": None if math.isnan(move.at_limit) else float(move.at_limit),
                    "hunts": move.hunts,
                }
                for move in explanation.controls
            ],
        }
    return flowgates


def _limit(found: TransferLimit) -> JsonObject:
    return {"ttc_mw": found.ttc_mw, "transfer_mw": found.transfer_mw} | _element(
        found.limit, found.quantity
    )


def _element(limit: Limit, quantity: LimitedQuantity | None) -> JsonObject:
    values = vars(quantity).values() if quantity else ()
    return limit._asdict() | dict(zip(READINGS.get(limit.kind, ()), values, strict=False))


def print_flowgates(heading: str, flowgates: dict[str, JsonObject], details: bool) -> None:
    """Prints the JSON's `flowgates` as tables, with the summary last, under its heading.

    Without `details`, long lists are cut short.
    """

    def section(title: str, header: tuple[str, ...], rows: list[list[str]]) -> None:
        if rows:
            click.echo(f"{title}\n")
            print_table(("flowgate", *header), rows)
            click.echo()

    def entries(key: str, most: int | None = None) -> list[tuple[str, JsonObject]]:
        return [(name, entry) for name, each in flowgates.items() for entry in each[key][:most]]

    section(
        "The limit that sets each TTC, and the next limits that the transfer would reach:",
        ("TTC MW", *LIMIT_HEADER, *READING_HEADER),
        [
            [name, f"{each['ttc_mw']:.1f}", *_named(each), *_readings(each)]
            for name, each in entries("limits")
            if each["kind"] != "unsolved"
        ],
    )
    shown = entries("contingencies", None if details else MOST_CONTINGENCIES)
    hidden = len(entries("contingencies")) - len(shown)
    section(
        "The TTC with each contingency by itself"
        + (f" (--details shows {hidden:,} more, none of them lower):" if hidden else ":"),
        ("contingency", "TTC MW", "limit", "element", "limiting case"),
        [
            [
                name,
                each["name"],
                f"{each['ttc_mw']:.1f}",
                *_named(each)[:2],
                "after the loss" if each["contingency"] else "intact",
            ]
            for name, each in shown
        ],
    )
    section(
        "The controls that have moved, in the case that sets the TTC:",
        ("control", "base case", "at the limit", "hunts"),
        [
            [
                name,
                each["element"],
                *(_number(each[key], "{:g}") for key in ("saved", "position")),
                "yes" if each["hunts"] else "no",
            ]
            for name, each in entries("controls")
        ],
    )
    section(
        "Violations at the TTC that do not limit the transfer:",
        (*LIMIT_HEADER, *READING_HEADER, "reason"),
        [
            [name, *_named(each), *_readings(each), each["reason"]]
            for name, each in entries("violations", None if details else 0)
        ],
    )
    click.echo(f"{heading}\n")
    print_table(HEADER + LIMIT_HEADER, (_summary(*item) for item in flowgates.items()))


def _summary(name: str, flowgate: JsonObject) -> list[str]:
    return [
        name,
        f"{flowgate['flow_mw']:.1f}",
        f"{flowgate['ttc_mw']:.1f}",
        f"{flowgate['margin']:.3f}",
        f"{threshold_of(flowgate['gamma']):.3f}",
        "yes" if flowgate["secure"] else "NO",
        f"{flowgate['transfer_mw']:.1f}",
        *_named(flowgate["limit"]),
    ]


def _named(limit: JsonObject) -> list[str]:
    return [limit[key] or "-" for key in Limit._fields]


def _readings(limit: JsonObject) -> list[str]:
    forms = READINGS.get(limit["kind"], READINGS["thermal"])
    return [_number(limit.get(key), form) for key, form in forms.items()]


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else form.format(value)


def state_table(explanations: dict[str, TtcExplanation]) -> bytes:
    """Returns the CSV file of `--state-at-limit`."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["flowgate", "kind", "id", "mw", "mvar"])
    for name, explanation in explanations.items():
        for kind, id_, mw, mvar in explanation.state:
            writer.writerow([name, kind, id_, f"{mw:z.4f}", f"{mvar:z.4f}"])
    return text.getvalue().encode()
