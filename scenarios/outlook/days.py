"""The simulated days of an outlook, and the statistics that are taken over them.

They are the night's days, each with the same forecast errors, but without the departures from the
schedule that training adds: see `ScenarioPlan.as_real`. So every day has the same weight.
"""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from ...common.fingerprint import fingerprint
from ...common.margins import threshold_of
from ...grid.model.points import OperatingPoints
from ...grid.transfer.solutions import LimitKind, Solutions
from ...infra.store.dataset import Dataset
from ...study import Study
from ..plan import ScenarioPlan, Stream
from .answer import Interval, MarginOutlook, NamedLimit, Outlook

MARGIN, LIMIT = "outlook_margin:", "outlook_limit:"  # each is followed by a flowgate's name
UNSOLVED = LimitKind.UNSOLVED.name.lower()
DIGITS = 4
MOST_THREADS = 8  # each holds a batch of states in memory
FEW_DAYS = 100  # with fewer, the standard error of an Ω near 0.5 is over 5 points

Alteration = Callable[[OperatingPoints], OperatingPoints]


@dataclass(frozen=True)
class Outcomes:
    """Each flowgate's margin and limit in some states. The flowgates are the arrays' last axis."""

    margins: np.ndarray
    limits: np.ndarray  # of text: the kind, the element and the contingency, as a JSON list

    @classmethod
    def of(cls, solutions: Solutions) -> "Outcomes":
        # A limit is named once, and not once for each state that it limits.
        configurations = np.array([id(names) for names in solutions.names])
        limits: np.ndarray = np.empty(solutions.margin.shape, object)
        for flowgate in range(limits.shape[1]):
            numbers = (solutions.kind, solutions.element, solutions.contingency)
            keys = np.column_stack([configurations, *(each[:, flowgate] for each in numbers)])
            _, firsts, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            texts = [json.dumps(solutions.limit(row, flowgate)) for row in firsts]
            limits[:, flowgate] = np.array(texts, object)[which.ravel()]
        return cls(solutions.margin.astype(np.float32), limits)

    @classmethod
    def join(cls, parts: Sequence["Outcomes"]) -> "Outcomes":
        return cls(
            np.concatenate([part.margins for part in parts]),
            np.concatenate([part.limits for part in parts]),
        )

    def by_day(self, plan: ScenarioPlan) -> "Outcomes":
        """From rows of whole days to (days, intervals, flowgates), with no closing midnight."""
        shape = (-1, len(plan.times), len(plan.flowgates))
        return Outcomes(self.margins.reshape(shape)[:, :-1], self.limits.reshape(shape)[:, :-1])

    def secure(self, study: Study, plan: ScenarioPlan) -> np.ndarray:
        """A state with no solution has the lowest margin, which is below every threshold."""
        return np.asarray(self.margins >= thresholds(study, plan).astype(np.float32))


def thresholds(study: Study, plan: ScenarioPlan) -> np.ndarray:
    return threshold_of([study.gammas[name] for name in plan.flowgates])


def solve_days(plan: ScenarioPlan, days: Sequence[int], alter: Alteration | None) -> Outcomes:
    """Solves the days with these numbers as real days. Each has a last row for midnight."""
    real = plan.as_real()
    drawn = real.draw(days, Stream.TRAINING)
    points = OperatingPoints.join([real.operating_points(drawn, k) for k in range(len(days))])
    return Outcomes.of(plan.simulator.solve(alter(points) if alter else points))


def solve_all_days(plan: ScenarioPlan, alter: Alteration | None = None) -> Outcomes:
    """Solves all of the plan's days on this machine's cores, as (days, intervals, flowgates)."""
    parts = plan.in_batches(range(plan.days))
    # The solvers release the GIL. The first batch runs alone, so that they are compiled only once.
    solved = [solve_days(plan, parts[0], alter)]
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS))
    try:
        solved += pool.map(lambda days: solve_days(plan, days, alter), parts[1:])
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for every batch
    return Outcomes.join(solved).by_day(plan)


def shard_columns(
    plan: ScenarioPlan, days: Sequence[int], truth: Solutions, as_planned: np.ndarray
) -> dict[str, np.ndarray]:
    """The outlook's columns of some days of a data set.

    Args:
        plan: The night's plan.
        days: The days' numbers.
        truth: Their solutions as training has them.
        as_planned: Marks the days that training left on their schedule. Unless real days are
            redispatched, those are the outlook's days already, and are not solved again.
    """
    outcomes = Outcomes.of(truth)
    differs = ~as_planned | plan.departures.redispatch.is_learnt
    if differs.any():
        solved = solve_days(plan, np.asarray(days)[differs].tolist(), None)
        rows = np.repeat(differs, len(plan.times))
        outcomes.margins[rows], outcomes.limits[rows] = solved.margins, solved.limits
    return {
        prefix + name: values[:, flowgate]
        for prefix, values in ((MARGIN, outcomes.margins), (LIMIT, outcomes.limits))
        for flowgate, name in enumerate(plan.flowgates)
    }


def read_days(plan: ScenarioPlan, dataset: Dataset) -> Outcomes:
    """The outcomes that the night's data set holds, as (days, intervals, flowgates)."""
    margins, limits = ([prefix + name for name in plan.flowgates] for prefix in (MARGIN, LIMIT))
    table = pa.concat_tables(dataset.read(key, margins + limits) for key in dataset.shards)
    arrays = (
        np.column_stack([table[name].to_numpy() for name in names]) for names in (margins, limits)
    )
    return Outcomes(*arrays).by_day(plan)


def basis_of(study: Study, plan: ScenarioPlan) -> str:
    """A hash of all that decides an outlook."""
    return fingerprint(plan.fingerprint, study.gammas, study.submodels)


def solve_schedule(plan: ScenarioPlan) -> np.ndarray:
    """The margins (intervals, flowgates) if the day goes exactly as scheduled."""
    return plan.simulator.solve(plan.model.schedule).margin[:-1]


def summarise_outlook(
    study: Study, plan: ScenarioPlan, outcomes: Outcomes, scheduled: np.ndarray | None = None
) -> Outlook:
    """The outlook from the outcomes of all the plan's days.

    Args:
        study: Gives the thresholds and the sub-models.
        plan: The days.
        outcomes: As (days, intervals, flowgates).
        scheduled: The altered schedule's margins (intervals, flowgates), if the days were altered.
    """
    scheduled = solve_schedule(plan) if scheduled is None else scheduled
    intervals = list(_intervals(study, plan, outcomes, scheduled))
    warnings = []
    if plan.days < FEW_DAYS:
        warnings.append(
            f"Only {plan.days} days were simulated, so Ω is rough: see its sampling error. "
            "More samples make it finer."
        )
    return Outlook(
        study=study.name,
        date=plan.times[0].date(),
        timezone=study.timezone,
        days=plan.days,
        seed=plan.seed,
        redispatch=plan.departures.redispatch.is_learnt,
        basis=basis_of(study, plan),
        submodels=study.submodels,
        intervals=intervals,
        warnings=warnings,
    )


def standard_error(share: float, days: int) -> float:
    """Agresti and Coull's standard error of a share, which is not 0 where all days agree."""
    adjusted = (share * days + 2) / (days + 4)
    return round(float(np.sqrt(adjusted * (1 - adjusted) / (days + 4))), DIGITS)


def _intervals(
    study: Study, plan: ScenarioPlan, outcomes: Outcomes, scheduled: np.ndarray
) -> Iterator[Interval]:
    names, lowest, secure = plan.flowgates, thresholds(study, plan), outcomes.secure(study, plan)
    quantiles = np.quantile(outcomes.margins.astype(float), [0.05, 0.5, 0.95], axis=0).round(DIGITS)
    codes, texts = pd.factorize(outcomes.limits.ravel())
    codes, limits = codes.reshape(secure.shape), list(map(_named_limit, texts))
    is_unsolved = np.array([limit.kind == UNSOLVED for limit in limits])[codes].any(2)
    omega = {
        submodel: secure[..., [names.index(name) for name in members]].all(2).mean(0)
        for submodel, members in study.submodels.items()
    }

    def margin(interval: int, flowgate: int) -> MarginOutlook:
        found, is_secure = codes[:, interval, flowgate], secure[:, interval, flowgate]
        q05, q50, q95 = quantiles[:, interval, flowgate]
        return MarginOutlook(
            q05=q05,
            q50=q50,
            q95=q95,
            threshold=lowest[flowgate],
            p_secure=is_secure.mean().round(DIGITS),
            scheduled=scheduled[interval, flowgate].round(6),
            limit=limits[np.bincount(found).argmax()],
            limit_when_insecure=None
            if is_secure.all()
            else limits[np.bincount(found[~is_secure]).argmax()],
        )

    for interval, time in enumerate(plan.times[:-1]):
        shares = {submodel: by_interval[interval] for submodel, by_interval in omega.items()}
        yield Interval(
            time=time.to_pydatetime(),
            omega={submodel: share.round(DIGITS) for submodel, share in shares.items()},
            sampling_error={name: standard_error(s, plan.days) for name, s in shares.items()},
            unsolved=is_unsolved[:, interval].mean().round(DIGITS),
            margins={name: margin(interval, flowgate) for flowgate, name in enumerate(names)},
        )


def _named_limit(text: str) -> NamedLimit:
    kind, element, contingency = json.loads(text)
    return NamedLimit(kind=kind, element=element, contingency=contingency)
