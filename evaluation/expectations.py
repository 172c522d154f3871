"""Validates the simulated scenarios with Great Expectations, before any model is trained.

An expectation for each of hundreds of columns would take minutes, and the data may not fit in
memory. So the shards are read one at a time and summarised in three small tables, which are then
checked. The limits are judgements, and are meant to catch only broken data.
"""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..common import columns
from ..common.days import INTACT_KINDS
from ..common.margins import HIGHEST_MARGIN, LOWEST_MARGIN
from ..infra.embedded import NO_TELEMETRY
from ..infra.store.dataset import Dataset

os.environ.update(NO_TELEMETRY)  # Great Expectations reads this on import

import great_expectations as gx
import great_expectations.expectations as expect
from great_expectations.data_context.types import base as gx_config

# A stressed grid solves at 0.7 pu, so these bounds only catch impossible values. They apply to
# days with no unplanned outage, since the open end of a long line can have a higher voltage.
LOWEST_VOLTAGE, HIGHEST_VOLTAGE = 0.3, 1.6
LARGEST_POWER = 1e6  # MW or Mvar
LARGEST_IMBALANCE_MW = 1.0
LEAST_SOLVED_SHARE = 0.8
LEAST_MARGIN_SD = 1e-4
EXAMPLES = 3

Suite = list[expect.Expectation]


@dataclass(frozen=True)
class ExpectationResult:
    expectation: str
    passed: bool
    seen: str  # For a failure, the places and values that failed.


def check_dataset(dataset: Dataset) -> tuple[list[ExpectationResult], dict[str, bytes]]:
    """The findings, and the pages of Data Docs by file name."""
    tables = _summarise(dataset)
    suites = {"columns": _column_suite(), "days": _day_suite(dataset), "margins": _margin_suite()}
    findings = []
    with tempfile.TemporaryDirectory(prefix="gridmargin-") as site:
        context = _context(site)
        source = context.data_sources.add_pandas("scenarios")
        for name, expectations in suites.items():
            batch = source.add_dataframe_asset(name).add_batch_definition_whole_dataframe(name)
            suite = context.suites.add(gx.ExpectationSuite(name, expectations=expectations))
            validation = gx.ValidationDefinition(name=name, data=batch, suite=suite)
            outcome = context.validation_definitions.add(validation).run(
                batch_parameters={"dataframe": tables[name]}, result_format="SUMMARY"
            )
            findings += [_finding(result) for result in outcome.results]
        context.build_data_docs()
        pages = Path(site).rglob("*.html")
        return findings, {page.relative_to(site).as_posix(): page.read_bytes() for page in pages}


def _between(column: str, low: float | None, high: float | None, description: str) -> Any:
    return expect.ExpectColumnValuesToBeBetween(
        column=column, min_value=low, max_value=high, description=description
    )


def _column_suite() -> Suite:
    return [
        expect.ExpectColumnValuesToBeInSet(
            column="schema", value_set=["as planned"], description="Columns are as planned"
        ),
        # A range check lets NaN pass, so those are counted.
        _between("not_finite", 0, 0, "No value is NaN or infinite"),
        *(
            _between(
                f"{end}_{kind}", low, high, f"The {end} {what} is between {low:g} and {high:g}"
            )
            for kind, what, low, high in [
                ("voltage", "voltage, in pu,", LOWEST_VOLTAGE, HIGHEST_VOLTAGE),
                ("power", "power, in MW or Mvar,", -LARGEST_POWER, LARGEST_POWER),
                ("margin", "margin", LOWEST_MARGIN, HIGHEST_MARGIN),
            ]
            for end in ("lowest", "highest")
        ),
    ]


def _day_suite(dataset: Dataset) -> Suite:
    rows = dataset.intervals + 1
    return [
        _between("rows", rows, rows, f"Each day has its {rows} rows"),
        _between("misplaced_rows", 0, 0, "Rows are in the order of day and interval"),
        _between(
            "imbalance_mw",
            0,
            LARGEST_IMBALANCE_MW,
            f"Injections and losses balance to {LARGEST_IMBALANCE_MW:g} MW",
        ),
        expect.ExpectColumnMeanToBeBetween(
            column="solved_share",
            min_value=LEAST_SOLVED_SHARE,
            description=f"At least {LEAST_SOLVED_SHARE:.0%} of the states have a solution",
        ),
    ]


def _margin_suite() -> Suite:
    return [_between("sd", LEAST_MARGIN_SD, None, "Each margin varies")]


def _summarise(dataset: Dataset) -> dict[str, pd.DataFrame]:
    """Returns three tables, with a row for each data column, each day and each margin."""
    margins = [columns.MARGIN + flowgate for flowgate in dataset.flowgates]
    planned = ["day", "spot", "kind", "solved", "losses_mw", "imbalance_mw"]
    planned += [*dataset.features, *margins]
    voltages = [name for name in dataset.features if name.startswith(columns.VOLTAGE)]
    planned += [columns.TTC + flowgate for flowgate in dataset.flowgates]
    profiles, days, solved_margins = [], [], []
    for key, numbers in dataset.shards.items():
        shard = dataset.read(key)
        types = {field.name: field.type for field in shard.schema}
        schema = [_schema_of(types.get(name), name) for name in planned]
        values = np.zeros((shard.num_rows, len(planned)), np.float32, order="F")
        for place, name in enumerate(planned):
            if schema[place] == "as planned":
                values[:, place] = shard[name].cast(pa.float32(), safe=False).to_numpy()
        rows = pd.DataFrame(values, columns=planned)
        profiles.append(_profile_inputs(shard))
        solved = rows[rows["solved"] == 1]
        profile = {"schema": schema, "not_finite": (~np.isfinite(rows)).sum()}
        extremes = {"lowest": solved.min().astype(float), "highest": solved.max().astype(float)}
        intact = solved.loc[solved["kind"].isin(INTACT_KINDS), voltages]
        extremes["lowest"][voltages], extremes["highest"][voltages] = intact.min(), intact.max()
        profiles.append(pd.DataFrame(profile | extremes))
        days.append(_profile_days(rows, numbers, dataset.intervals + 1))
        solved_margins.append(solved[margins])
    return {
        "columns": _profile_columns(pd.concat(profiles)),
        "days": pd.concat(days).rename(index="day {}".format).rename_axis(None),
        "margins": pd.concat(solved_margins).std().fillna(0).to_frame("sd"),
    }


def _profile_inputs(shard: pa.Table) -> pd.DataFrame:
    """Profiles all the inputs of the anchored network together, as one column."""
    if "inputs" not in shard.column_names:
        return pd.DataFrame({"schema": "missing", "not_finite": 0}, ["inputs"])
    values = shard["inputs"].combine_chunks().flatten().to_numpy(zero_copy_only=False)
    return pd.DataFrame(
        {"schema": "as planned", "not_finite": (~np.isfinite(values)).sum()}, ["inputs"]
    )


def _schema_of(kind: pa.DataType | None, name: str) -> str:
    if kind is None:
        return "missing"
    is_right = {
        "day": pa.types.is_integer,
        "spot": pa.types.is_integer,
        "kind": pa.types.is_integer,
        "solved": pa.types.is_boolean,
    }.get(name, pa.types.is_floating)
    return "as planned" if is_right(kind) else f"of type {kind}"


def _profile_columns(by_shard: pd.DataFrame) -> pd.DataFrame:
    profile = by_shard.groupby(level=0, sort=False).agg(
        {"schema": "max", "not_finite": "sum", "lowest": "min", "highest": "max"}
    )  # "as planned" sorts before any complaint
    kinds = {
        "voltage": (columns.VOLTAGE,),
        "power": (columns.ACTIVE, columns.REACTIVE, columns.FLOW),
        "margin": (columns.MARGIN,),
    }
    for kind, prefixes in kinds.items():
        of_kind = profile.index.str.startswith(prefixes) & (profile["schema"] == "as planned")
        for end in ("lowest", "highest"):
            profile[f"{end}_{kind}"] = profile[end].where(of_kind)
    return profile


def _profile_days(rows: pd.DataFrame, days: range, length: int) -> pd.DataFrame:
    place = np.arange(len(rows))
    rows = rows[["day", "solved"]].assign(
        misplaced=(rows["day"] != days.start + place // length) | (rows["spot"] != place % length),
        imbalance=rows["imbalance_mw"].abs() * rows["solved"],
    )
    profile = rows.groupby("day").agg(
        rows=("day", "size"),
        misplaced_rows=("misplaced", "sum"),
        imbalance_mw=("imbalance", "max"),
        solved_share=("solved", "mean"),
    )
    return profile.reindex(days, fill_value=0)


def _context(site: str) -> Any:
    pages = {
        "class_name": "SiteBuilder",
        "show_how_to_buttons": False,
        "store_backend": {"class_name": "TupleFilesystemStoreBackend", "base_directory": site},
        "site_index_builder": {"class_name": "DefaultSiteIndexBuilder"},
    }
    config = gx_config.DataContextConfig(
        store_backend_defaults=gx_config.InMemoryStoreBackendDefaults(),
        data_docs_sites={"scenarios": pages},
        analytics_enabled=False,
        progress_bars=gx_config.ProgressBarsConfig(globally=False),
    )
    return gx.get_context(project_config=config, mode="ephemeral")


def _finding(outcome: Any) -> ExpectationResult:
    result = outcome.result
    places = result.get("partial_unexpected_index_list") or []
    examples = [
        f"{place} ({_shown(value)})"
        for place, value in zip(places, result.get("partial_unexpected_list", []), strict=False)
    ]
    seen = ", ".join(examples[:EXAMPLES])
    if (more := result.get("unexpected_count", 0) - EXAMPLES) > 0:
        seen += f" and {more} more"
    if "observed_value" in result:
        seen = _shown(result["observed_value"])
    return ExpectationResult(outcome.expectation_config.description, bool(outcome.success), seen)


def _shown(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)
