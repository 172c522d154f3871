"""Simulates a plan's days on Ray, into a data set in the store."""

from collections.abc import Callable

from ..common.errors import InputError
from ..common.fingerprint import fingerprint
from ..infra.store.dataset import FEWEST_DAYS, FORMAT_VERSION, Dataset
from ..infra.store.layout import study_folder
from ..infra.store.objects import Store
from .plan import ScenarioPlan
from .samples import simulate_days


def require_enough_days(plan: ScenarioPlan) -> None:
    if plan.days < FEWEST_DAYS:
        raise InputError(
            f"{plan.samples:,} samples are too few to split into training, validation and test "
            f"by whole days. Ask for at least {FEWEST_DAYS * plan.intervals:,} "
            f"({FEWEST_DAYS} days)."
        )


def dataset_of(plan: ScenarioPlan, store: Store, study: str) -> Dataset:
    """Where the plan's days are, or will be."""
    key = fingerprint(plan.fingerprint, FORMAT_VERSION)
    prefix = study_folder(study, "datasets", plan.times[0].date(), key)
    return Dataset(
        store, prefix, plan.days, plan.intervals, plan.features, plan.flowgates, plan.leads
    )


def simulate_dataset(
    plan: ScenarioPlan,
    store: Store,
    study: str,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Dataset:
    """Simulates, on the connected Ray, the shards that the store lacks.

    `on_progress` gets the days done and the days in all, first for those that were reused.
    """
    from ..infra.cluster import fan_out  # loads Ray

    require_enough_days(plan)
    dataset = dataset_of(plan, store, study)
    finished = set(store.list(dataset.prefix))
    missing = {key: days for key, days in dataset.shards.items() if key not in finished}
    reused = plan.days - sum(map(len, missing.values()))
    on_progress(reused, plan.days)
    fan_out(
        "the scenarios",
        _simulate_shard,
        (plan, dataset),
        list(missing.items()),
        lambda days: on_progress(reused + sum(days), plan.days),
    )
    return dataset


def _simulate_shard(plan: ScenarioPlan, dataset: Dataset, key: str, days: range) -> int:
    dataset.write(key, simulate_days(plan, days))
    return len(days)
