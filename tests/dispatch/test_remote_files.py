"""A study at a URL finds its files beside it."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from gridmargin.common.errors import InputError, MissingInputError
from gridmargin.study.inputs import load_inputs
from gridmargin.tables import Sources
from support.object_stores import BUCKET, aws_settings, free_port, moto_server
from support.studies import DAY, write_study


class Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        status = self.path[1:4]
        return self.send_error(int(status)) if status.isdigit() else super().do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "studies").mkdir()
    write_study(tmp_path, {f"load {DAY}": {"total": 240}})
    write_study(tmp_path / "studies", network="../case.m", dispatch={"load": "../load {date}.csv"})
    return tmp_path


@pytest.fixture
def host(folder, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_over_http_with_no_credentials_in_what_is_kept(host):
    inputs = load_inputs(f"http://me:secret@{host}/studies/study.yaml?token=secret", DAY)
    assert inputs.points.load_mw[0].sum() == 240
    assert f"http://{host}/case.m" in inputs.pulled
    assert "secret" not in str([*inputs.pulled, inputs.tables, inputs.network.name])


@pytest.mark.parametrize(
    ("status", "kind"), [(404, MissingInputError), (503, MissingInputError), (403, InputError)]
)
def test_only_an_answer_that_may_change_is_waited_for(host, status, kind):
    with pytest.raises(InputError, match=f"^http://{host}/{status}: the server answered") as error:
        Sources().read(f"http://me:secret@{host}/{status}?token=secret")
    assert type(error.value) is kind


def test_on_s3(folder, monkeypatch):
    import s3fs

    port = free_port()
    for name, value in aws_settings(port).items():
        monkeypatch.setenv(name, value)
    with moto_server(port):
        s3fs.S3FileSystem(skip_instance_cache=True).put(
            f"{folder}/", f"{BUCKET}/a/", recursive=True
        )
        study = f"s3://{BUCKET}/a/studies/study.yaml"
        assert load_inputs(study, DAY).points.load_mw[0].sum() == 240
        with pytest.raises(MissingInputError, match=r"a/load 2021-07-19\.csv: no such object"):
            load_inputs(study, DAY.replace(day=19))
