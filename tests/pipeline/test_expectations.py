import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gridmargin.common.days import DayKind
from gridmargin.evaluation.expectations import check_dataset


def spoil(dataset, change, shards=slice(3, 4)):
    for key in list(dataset.shards)[shards]:
        buffer = pa.BufferOutputStream()
        pq.write_table(pa.Table.from_pandas(change(dataset.read(key).to_pandas())), buffer)
        dataset.store.write(key, buffer.getvalue().to_pybytes())


def one_cell(column, value):
    return lambda rows: rows.assign(**{column: rows[column].mask(rows["spot"] == 5, value)})


def failures(dataset):
    return {f.expectation: f.seen for f in check_dataset(dataset)[0] if not f.passed}


def test_simulated_days_pass_and_get_data_docs(dataset):
    findings, pages = check_dataset(dataset)
    assert findings
    assert all(finding.passed for finding in findings)
    assert b"Each margin varies" in b"".join(pages.values())
    assert "index.html" in pages


def test_each_bad_value_fails_its_expectation_and_is_placed(dataset):
    for day, change in enumerate(
        [
            one_cell("p:4", np.nan),
            one_cell("q:8", np.inf),
            lambda rows: one_cell("vm:7", 0.01)(rows).assign(kind=DayKind.PLANNED.value),
            one_cell("margin:fg2", 50.0),
            one_cell("imbalance_mw", 40.0),
        ]
    ):
        spoil(dataset, change, slice(day, day + 1))
    found = failures(dataset)
    assert found.pop("No value is NaN or infinite") == "p:4 (1), q:8 (1)"
    assert found.pop("The lowest voltage, in pu, is between 0.3 and 1.6") == "vm:7 (0.01)"
    assert found.pop("The highest margin is between -1 and 3") == "margin:fg2 (50)"
    assert found.pop("Injections and losses balance to 1 MW") == "day 4 (40)"
    assert list(found.values()) == ["q:8 (inf)"]


@pytest.mark.parametrize(
    ("change", "shards", "expectation", "seen"),
    [
        (lambda rows: rows.drop(columns="p:4"), slice(3, 4), "as planned", "p:4 (missing)"),
        (lambda rows: rows[:-1], slice(3, 4), "its 97 rows", "day 3 (96)"),
        (lambda rows: rows[::-1], slice(3, 4), "in the order", "day 3"),
        (lambda rows: rows.assign(**{"margin:fg3": 0.5}), slice(None), "varies", "margin:fg3"),
    ],
)
def test_unsound_shards_fail(dataset, change, shards, expectation, seen):
    spoil(dataset, change, shards)
    [(failed, where)] = failures(dataset).items()
    assert expectation in failed
    assert seen in where


def test_too_many_states_without_a_solution_fail(dataset):
    spoil(dataset, lambda rows: rows.assign(solved=False), slice(5))
    solved = np.mean([dataset.read(key)["solved"].to_numpy() for key in dataset.shards])
    [(failed, seen)] = failures(dataset).items()
    assert "have a solution" in failed
    assert float(seen) == pytest.approx(solved, abs=1e-3)


def test_an_unplanned_outage_may_raise_a_voltage_beyond_the_usual_bounds(dataset):
    spoil(dataset, lambda rows: one_cell("vm:9", 1.7)(rows).assign(kind=DayKind.OUTAGE.value))
    assert failures(dataset) == {}
