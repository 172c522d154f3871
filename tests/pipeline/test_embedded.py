"""The engines' opt-outs are checked by their settings: no library is left to try a call."""

import os
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

from gridmargin.common.errors import GridmarginError
from gridmargin.common.markdown import text
from gridmargin.infra.embedded import prefect_settings, ray_cluster, starting_prefect
from gridmargin.infra.runs.reporting import artifact_key
from support.object_stores import free_port


@pytest.fixture
def ray(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", stand_in := Mock(is_initialized=lambda: False))
    return stand_in


def test_an_embedded_ray_starts_silent_and_leaves_the_users_home_alone(ray, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("RAY_USAGE_STATS_ENABLED")
    seen = {}

    def init(*_, **options):
        seen.update(os.environ, **options, files=[path.name for path in Path.home().iterdir()])

    ray.init = init
    with ray_cluster():
        assert os.environ["HOME"] == str(tmp_path)
    assert (seen["RAY_USAGE_STATS_ENABLED"], seen["include_dashboard"]) == ("0", False)
    assert seen["files"] == ["ray_bootstrap_config.yaml"]
    assert not Path(seen["HOME"]).exists()
    assert not list(tmp_path.iterdir())
    ray.shutdown.assert_called_once()


def test_an_embedded_prefect_is_on_loopback_with_no_analytics(shared_prefect):
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    assert settings.api.url == shared_prefect
    assert shared_prefect.startswith("http://127.0.0.1:")
    assert not settings.server.analytics_enabled
    assert not settings.cloud.enable_orchestration_telemetry
    assert settings.home != Path.home() / ".prefect"


def test_a_ray_cluster_that_is_down_is_named_without_waiting_for_it(ray, monkeypatch):
    monkeypatch.setenv("GRIDMARGIN_RAY_ADDRESS", address := f"127.0.0.1:{free_port()}")
    with pytest.raises(GridmarginError, match=f"{address} does not answer"), ray_cluster():
        pass
    ray.init.assert_not_called()


def test_a_prefect_server_that_is_down_is_named():
    with (
        prefect_settings({"PREFECT_API_URL": f"http://127.0.0.1:{free_port()}/api"}),
        pytest.raises(GridmarginError, match="PREFECT_API_URL does not answer"),
        starting_prefect(),
    ):
        pass


def test_names_from_a_users_file_stay_text_in_the_ui():
    assert text("![x](http://a)|<b>\nc_d") == r"\!\[x\](http\://a)\|\<b\> c_d"


def test_artifacts_have_plain_names():
    assert artifact_key("Süd Netz", "loss-region_b") == "sud-netz-loss-region-b"
    north, south = artifact_key("北", "scores"), artifact_key("南", "scores")
    assert north != south
    assert north.replace("-", "").isalnum() and north.isascii()
