"""The real flows, store, registry and assessor, with stand-ins for what costs minutes.

A night's version is that of tests/fixtures/format-1 under a new day.
"""

import json
import logging
import os
import time
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from datetime import date, datetime
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch
from zoneinfo import ZoneInfo

import httpx
import numpy as np

from gridmargin.common.errors import GridmarginError, MissingInputError
from gridmargin.flows import backtest, check_model, prune, retrain
from gridmargin.infra.runs.reporting import Progress
from gridmargin.infra.runs.run import Run, report_markdown
from gridmargin.infra.store.layout import study_folder
from gridmargin.infra.store.objects import Store
from gridmargin.infra.store.registry import Registry
from gridmargin.online import Assessor
from gridmargin.study import Study, load_study

from .clock import Clock
from .scheduler import Scheduler
from .services import S3, FakeConnection, Webhook

FIXTURE = Path(__file__).parents[2] / "tests/fixtures/format-1"
FLOWS = (retrain.retrain, check_model.check_model, backtest.backtest, prune.prune)
STORE, PASSWORD = "s3://soak/store", "hunter2"


@dataclass(frozen=True)
class Inputs:
    study: Study
    pulled: dict[str, bytes]
    times = range(96)
    points = SimpleNamespace(load_mw=np.ones((96, 1)))
    warnings = ()


class World:
    def __init__(self, first_day: date, folder: Path, stack: ExitStack) -> None:
        self.study_file = folder / "study.yaml"
        source = f"https://ops:{PASSWORD}@127.0.0.1/load.csv"  # never fetched
        self.study_file.write_text((FIXTURE / "study.yaml").read_text().replace("load.csv", source))
        self.study = load_study(str(self.study_file))
        self.zone = ZoneInfo(self.study.timezone)
        self.clock = clock = Clock(datetime.combine(first_day, datetime.min.time(), self.zone))
        self.s3, self.webhook = S3(clock), Webhook(clock)
        self.scheduler = Scheduler(clock, {flow.name: flow for flow in FLOWS})
        self.study_away_until = self.dispatch_due = self.gpu_due = clock.now
        self.strikes: dict[str, Callable[[], None]] = {}  # by step, once each
        self.scored: list[date] = []
        self.damaged: set[str] = set()
        self.devices: dict[date, str] = {}

        version = max((FIXTURE / "store").glob("*/versions/*"))
        self.fields = json.loads((version / "manifest.json").read_text())
        self.files = {name: (version / name).read_bytes() for name in self.fields["files"]}
        self._install(stack)
        self.registry, self.assessor = Registry(Store(STORE)), Assessor(STORE)

    def _install(self, stack: ExitStack) -> None:
        server = self.scheduler.answer
        stand_ins = {
            "flows.study.load_study": self._load_study,
            "flows.retrain.pull_dispatch": retrain.pull_dispatch.fn,
            "flows.retrain.ray_cluster": nullcontext,
            "flows.retrain.simulate_scenarios": self._simulate,
            "flows.retrain.validate_scenarios": lambda *_: None,
            "flows.retrain.make_outlook": lambda *_: None,
            "flows.retrain.TrainingJob": lambda *parts, **named: [*parts, *named.values()],
            "flows.retrain.train_submodels": self._train,
            "flows.retrain.publish_version": self._publish,
            "flows.backtest.score_day": self._score,
            "flows.backtest.report_backtest": self._report_backtest,
            "flows.prune.prune_study": prune.prune_study.fn,
            "tasks.dispatch.load_inputs": self._load_inputs,
            "infra.autoscaling.node_resources": self._nodes,
            "infra.autoscaling.placement_group": lambda bundles: None,
            "infra.autoscaling.remove_placement_group": lambda group: None,
            "infra.store.objects.Bucket": partial(FakeConnection, self.s3),
            "infra.runs.reporting.FlowRunContext": SimpleNamespace(get=self.scheduler.context),
            "infra.runs.recovery.get_client": server,
            "infra.runs.reporting.get_client": server,
            "infra.runs.reporting.create_markdown_artifact": server,
            "infra.runs.reporting.create_progress_artifact": server,
            "infra.runs.reporting.update_progress_artifact": server,
            "infra.runs.reporting.FLUSH_SECONDS": 0.05,  # these three are real seconds
            "infra.runs.reporting.FLUSH_SECONDS_IF_INTERRUPTED": 0.05,
            "infra.runs.supervision.CHECK_SECONDS": 0.05,
        }
        for name, stand_in in stand_ins.items():
            stack.enter_context(patch(f"gridmargin.{name}", stand_in))
        transport = httpx.MockTransport(self.webhook.answer)
        stack.enter_context(patch("httpx.Client", partial(httpx.Client, transport=transport)))
        settings = {
            "GRIDMARGIN_WEBHOOK_URL": "http://127.0.0.1/alarms",
            "GRIDMARGIN_RAY_ADDRESS": "simulated",
            "GRIDMARGIN_GPU_WAIT_MINUTES": "30",
        }
        stack.enter_context(patch.dict(os.environ, settings))
        logging.disable()  # or Prefect would look for a server to send the logs to
        stack.callback(logging.disable, logging.NOTSET)
        self.clock.install(stack)

    def step(self, name: str) -> None:
        self.strikes.pop(name, lambda: None)()

    def hang(self) -> None:
        self.clock.sleep(2 * 3600)
        time.sleep(60)
        raise AssertionError("nothing ended a run that hung")

    def _load_study(self, reference: str) -> Study:
        if self.clock.now < self.study_away_until:
            raise MissingInputError(f"{reference}: the connection failed")
        return self.study

    def _load_inputs(self, reference: str, day: date) -> Inputs:
        if self.clock.now < self.dispatch_due:
            raise MissingInputError(f"load.csv has no rows for {day}")
        files = {reference: self.study_file.read_bytes(), "load.csv": str(day).encode()}
        return Inputs(self._load_study(reference), files)

    def _nodes(self) -> list[dict[str, float]]:
        return [{"CPU": 8}, *[{"CPU": 4, "GPU": 1}] * (self.clock.now >= self.gpu_due)]

    def _work(self, run: Run, stage: str, kind: Any) -> None:
        progress = Progress(stage, run.study)
        for part in range(2):
            self.clock.sleep(300)
            run.store.write(f"{run.folder(kind)}/key/{part}", bytes(10_000))
            self.step(stage)
            progress.update(part / 2, f"part {part}")
        report_markdown(run, stage, "Done")
        progress.finish("done")

    def _simulate(self, run: Run, *_: Any) -> tuple[Any, None]:
        self._work(run, "scenarios", "datasets")
        return SimpleNamespace(warnings=[]), None

    def _train(self, run: Run, jobs: dict[str, list[Any]], _runs: Any) -> dict[str, Any]:
        self._work(run, "train", "checkpoints")
        gpus = max(getattr(part, "gpus", 0) for job in jobs.values() for part in job)
        self.devices[run.day] = device = "cuda" if gpus else "cpu"
        training = {"device": device, "workers": 1, "gpus_per_worker": gpus, "seconds": 600}
        trained = SimpleNamespace(training=training | {"reused": False}, start_seconds=0)
        return dict.fromkeys(jobs, trained)

    def _publish(self, run: Run, *_: Any) -> dict[str, Any]:
        registry = Registry(run.store)
        self.step("publish")
        version = registry.publish(self.fields | {"operating_day": run.day}, self.files).version
        if self.strikes.pop("checks", None):
            registry.reject(run.study, version, ["not calibrated"])
            raise GridmarginError(f"Version {version} is kept, but it failed the promotion checks")
        registry.promote(run.study, version)
        self.step("promoted")
        return {"version": version, "warnings": []}

    def _score(self, store: Store, reference: str, day: date, version: str, *_: Any) -> None:
        self.scored.append(day)
        store.write(study_folder(self.study.name, "backtests", version, f"{day}.json"), bytes(9999))

    def _report_backtest(self, *_: Any) -> dict[str, Any]:
        drifted = self.strikes.pop("drift", None)
        return {"drift": ["The 90% intervals covered 50%."] if drifted else []}
