"""A Prefect server and its runs, as its REST API shows them, and `gridmargin up` to start one."""

import re
import signal
import subprocess
import uuid
from contextlib import suppress
from dataclasses import dataclass

import httpx

from support.object_stores import free_port
from support.processes import PATIENCE_SECONDS, kill, marked, running, script, wait_for

FINAL = ("COMPLETED", "FAILED", "CRASHED", "CANCELLED")


class Prefect:
    """A client of the server at `url`. A failed test shows the end of `log`, the worker's."""

    def __init__(self, url, log):
        self.url, self.log, self.mark = url, log, uuid.uuid4().hex
        self.api = httpx.Client(base_url=f"{self.url}/api", trust_env=False, timeout=300)
        self.api.headers["Connection"] = "close"  # the server may drop an idle one mid-request

    def get(self, path):
        return self._ask("GET", path, None)

    def post(self, path, **body):
        return self._ask("POST", path, body)

    def _ask(self, method, path, body):
        """Repeats a request while the server restarts, or answers 503 for a locked database."""

        def answered():
            with suppress(httpx.NetworkError, httpx.RemoteProtocolError):
                answer = self.api.request(method, path, json=body)
                return answer.status_code != 503 and answer
            return False

        answer = wait_for(answered, path)
        assert answer.is_success, answer.text
        return answer.json()

    def prefect(self, *words, cwd=None):
        """Prefect's own command, as a user in another terminal would type it."""
        done = subprocess.run(
            [script("prefect"), "--no-prompt", *words],
            cwd=cwd,
            env=marked(self.mark) | {"PREFECT_API_URL": f"{self.url}/api", "COLUMNS": "200"},
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def start(self, name="retrain", settings=None, **parameters):
        deployment = self.get(f"/deployments/name/{name}/{name}")["id"]
        body = {"parameters": parameters, "job_variables": {"env": settings or {}}}
        run = self.post(f"/deployments/{deployment}/create_flow_run", **body)
        return Run(self, run["id"])

    def run_deployment(self, *options, **parameters):
        """Starts a night with `prefect deployment run`."""
        given = [f"--param={name}={value}" for name, value in parameters.items()]
        output = self.prefect("deployment", "run", "retrain/retrain", *options, *given)
        return Run(self, re.search(r"UUID: (\S+)", output)[1])

    def cancel_all(self):
        going = {"state": {"type": {"any_": ["SCHEDULED", "PENDING", "RUNNING"]}}}
        for run in self.post("/flow_runs/filter", flow_runs=going):
            Run(self, run["id"]).cancel()
            wait_for(Run(self, run["id"]).ended, "the run to be cancelled")


class Site(Prefect):
    """`gridmargin up` in a process of its own."""

    def __init__(self, folder, *arguments, **settings):
        port = free_port()
        super().__init__(f"http://127.0.0.1:{port}", folder / "up.log")
        # With no scheduler, the hour at which the tests run does not matter.
        settings["PREFECT_SERVER_SERVICES_SCHEDULER_ENABLED"] = "false"
        with self.log.open("w") as output:
            self.process = subprocess.Popen(
                [script("gridmargin"), "up", *arguments, "--port", str(port)],
                cwd=folder,
                env=marked(self.mark) | settings,
                stdout=output,
                stderr=output,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self.interrupt()
        finally:
            kill(running(self.mark))
            self.api.close()

    def wait_until_ready(self):
        wait_for(lambda: "Ctrl-C" in self.log.read_text() or self.process.poll() is not None, "up")
        assert self.process.poll() is None, self.log.read_text()

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)
        return self.process.wait(PATIENCE_SECONDS)

    def kill_server(self):
        [server] = running(self.mark, "gridmargin.infra.prefect_server")
        server.kill()
        wait_for(lambda: server not in running(self.mark), "the server's end")

    def lose_machine(self):
        """As if its power were cut. The worker goes first, or it would report the others' end."""
        self.process.kill()
        self.process.wait()
        while processes := running(self.mark):
            kill(processes)


@dataclass(frozen=True)
class Run:
    site: Prefect
    id: str

    def read(self):
        return self.site.get(f"/flow_runs/{self.id}")

    def ended(self):
        state = self.read()["state"]
        return state if state["type"] in FINAL else None

    def ends_as(self, kind):
        """Waits for the end, and gives the state's message."""
        state = wait_for(self.ended, "the run to end")
        assert state["type"] == kind, f"{state['message']}\n{self.site.log.read_text()[-6000:]}"
        return state["message"]

    def reaches(self, condition, what):
        wait_for(lambda: condition() or self.ended(), what)
        assert condition(), f"the run ended before {what}\n{self.site.log.read_text()[-6000:]}"

    def cancel(self):
        """As the UI's button does."""
        self.site.post(f"/flow_runs/{self.id}/set_state", state={"type": "CANCELLING"})

    def processes(self):
        pid = self.read()["infrastructure_pid"]
        return [process for process in running(self.site.mark) if str(process.pid) == pid]

    def artifacts(self):
        return self.site.post("/artifacts/filter", artifacts={"flow_run_id": {"any_": [self.id]}})

    def has_warned(self, words):
        """Whether the training's report and the log both give a warning with these words."""
        [shown] = [found for found in self.artifacts() if found["key"].endswith("-training")]
        headline = shown["description"]
        return (
            headline.startswith("Warning")
            and words in headline
            and wait_for(
                lambda: any(e["level"] == 30 and words in e["message"] for e in self.logs()),
                "the warning in the log",
            )
        )

    def logs(self):
        return self.site.post("/logs/filter", logs={"flow_run_id": {"any_": [self.id]}})

    def tasks(self):
        return self.site.post("/task_runs/filter", task_runs={"flow_run_id": {"any_": [self.id]}})
