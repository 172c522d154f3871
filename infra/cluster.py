"""What the connected Ray cluster has, and whether a run can use it."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any

import click
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ..common.errors import GridmarginError, InputError
from .placement import Nodes
from .store.objects import Store, StoreError

ANSWER_SECONDS = 180
RETRIES = 10  # of a call whose worker or node was lost


def node_resources() -> Nodes:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


@contextmanager
def explaining_ray(work: str) -> Iterator[None]:
    """Re-raises a worker's error as it is, and adds the stage to an error of Ray itself."""
    try:
        yield
    except SystemError as error:
        # Prefect cancels by raising from a signal handler, and Ray wraps that exception.
        if error.__cause__ is None or isinstance(error.__cause__, Exception):
            raise
        raise error.__cause__ from None
    except ray.exceptions.RayError as error:
        cause = getattr(error, "cause", error)
        if isinstance(cause, GridmarginError):
            raise cause from None
        raise GridmarginError(
            f"Ray could not finish {work}:\n{click.unstyle(str(error))}"
        ) from error


def fan_out(
    work: str,
    function: Callable[..., Any],
    shared: tuple[Any, ...],
    calls: Sequence[tuple[Any, ...]],
    on_progress: Callable[[list[Any]], None] = lambda results: None,
) -> list[Any]:
    """`function(*shared, *call)` for each call, on one CPU each. `work` names it in errors.

    At least once a second, `on_progress` gets the results so far, in the order they came.
    """
    remote = ray.remote(num_cpus=1, max_retries=RETRIES)(function)
    stored = [ray.put(value) for value in shared]
    pending = started = [remote.remote(*stored, *call) for call in calls]
    results: dict[Any, Any] = {}
    try:
        while pending:
            with explaining_ray(work):
                ready, pending = ray.wait(pending, timeout=1)
                results.update(zip(ready, ray.get(ready), strict=True))
            on_progress(list(results.values()))
    finally:
        for call in pending:
            ray.cancel(call)
    return [results[call] for call in started]


def require_usable_nodes(store: Store, folder: str) -> None:
    """Checks that every node runs this release and sees this store. Else its shards are lost."""
    nodes = [node for node in ray.nodes() if node["Alive"]]
    if len(nodes) == 1:
        return
    marker = f"{folder}/probe-{uuid.uuid4().hex}"
    store.write(marker, b"")
    try:
        probe = ray.remote(num_cpus=0, max_retries=0)(_probe)
        answers = {
            probe.options(
                scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
            ).remote(store, marker, version("gridmargin")): node["NodeManagerAddress"]
            for node in nodes
        }
        # Ray itself handles a node that is lost or does not answer.
        for answer in ray.wait(list(answers), num_returns=len(nodes), timeout=ANSWER_SECONDS)[0]:
            try:
                problem = ray.get(answer)
            except ray.exceptions.RayTaskError as error:
                cause = str(error.cause).strip().splitlines()[-1]
                raise GridmarginError(f"Ray node {answers[answer]} is unfit: {cause}") from None
            except ray.exceptions.RayError:
                continue
            if problem:
                raise InputError(f"Ray node {answers[answer]} {problem}.")
    finally:
        with suppress(StoreError):  # a run may lack the permission to delete
            store.remove(marker)


def _probe(store: Store, marker: str, release: str) -> str | None:
    if version("gridmargin") != release:
        return f"has gridmargin {version('gridmargin')}, and the flow has {release}"
    if not store.exists(marker):
        return f"does not see the store {store.url}: use s3://, or a folder that all nodes mount"
    return None
