"""The operator's page, in Chromium."""

import math

import pytest

from gridmargin.grid.measurements.states import write_csv
from support.browser import open_chromium
from support.serving import CSV, eventually, service_thread
from support.versions import BUILT_IN, DAY, small_version

NIGHT, EVENING = 16, 73  # rows of a secure and an insecure state


class Page:
    def __init__(self, browser):
        self.browser = browser

    def open(self, client, path="/"):
        self.browser.get("about:blank")
        self.browser.get_log("browser")
        self.browser.get(str(client.base_url) + path)

    def texts(self, selector):
        """In one call, as the page replaces its elements every second."""
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)"
        return self.browser.execute_script(script, selector)

    def text(self, selector):
        return " ".join(self.texts(selector))

    def wait_for(self, state):
        eventually(lambda: self.text("#state") == state)


@pytest.fixture(scope="module")
def page():
    with open_chromium() as browser:
        yield Page(browser)


@pytest.fixture(autouse=True)
def states_are_live(monkeypatch):
    monkeypatch.setattr("gridmargin.online.dashboard._is_live", lambda _: True)


def send(client, states):
    response = client.post("/v1/assess", content=write_csv(states), headers=CSV)
    return response.raise_for_status().json()["assessments"][-1]


def test_it_follows_the_day_by_itself_and_says_each_state_in_words(page, store, version, states):
    with service_thread(store) as client:
        page.open(client)
        page.wait_for("… WAITING")

        answer = send(client, states[:NIGHT])
        page.wait_for("✓ SECURE")
        assert page.text("#omega") == f"{math.floor(1000 * min(answer['omega'].values())) / 10}%"
        assert version in page.text("#model")
        assert page.texts("#flowgates h2 span:first-child") == ["fg1", "fg2", "fg3"]
        assert [text[-4:] for text in page.texts("#flowgates p")] == ["0.30", "0.35", "0.40"]
        assert len(page.texts("#flowgates .fan")) == len(page.texts("#flowgates .limit")) == 3
        assert len(page.texts("#day .trace")) == 1

        send(client, states[: NIGHT + 1].drop(columns="p:17"))
        page.wait_for("? UNVERIFIED")
        assert "p:17" in page.text("#warnings")

        answer = send(client, states[:EVENING])
        page.wait_for("✕ INSECURE")
        assert answer["most_at_risk"] in page.text("#risk")

        send(client, states[: EVENING + 1].assign(**{"flow:2-3": 0.0}))
        page.wait_for("⊘ NO ANSWER")
        assert page.text("#omega, .chance") == "– – – –"
        assert "flow:2-3 is 0" in page.text("#warnings")

        script = "return performance.getEntriesByType('resource').map(entry => entry.name)"
        assert set(page.browser.execute_script(script)) == {f"{client.base_url}/v1/wall"}
        assert page.browser.get_log("browser") == []


def test_omega_comes_off_when_the_data_or_the_service_stops(page, store, version, states):
    with service_thread(store, stale_after=0.5) as client:
        send(client, states[:NIGHT])
        page.open(client)
        eventually(lambda: send(client, states[:NIGHT]) and page.text("#state") == "■ NO DATA")
        assert page.text("#omega, .chance") == "– – – –"
        assert page.text("#banner").startswith("DATA HAS STOPPED")
        exposed = client.get("/metrics").text
        assert "gridmargin_omega{" not in exposed
        assert f'gridmargin_trusted{{study="{BUILT_IN}"}} 0.0' in exposed
    page.wait_for("■ NO CONNECTION")


def test_a_state_that_is_not_live_is_never_called_secure(page, store, version, states, monkeypatch):
    monkeypatch.setattr("gridmargin.online.dashboard._is_live", lambda _: False)
    with service_thread(store) as client:
        send(client, states[:NIGHT])
        page.open(client)
        page.wait_for("? UNVERIFIED")
        assert page.text("#banner") == f"NOT LIVE: these measurements are of {DAY} 03:45"


def test_names_from_users_files_stay_text(page, store, add_version, states):
    name = "<b>north</b> & <img src=x>"
    fields, _ = small_version(BUILT_IN, DAY)
    entry = fields["submodels"]["all"]
    flowgates = [name, "fg2", "fg3"]
    renamed = entry | {
        "flowgates": flowgates,
        "description": entry["description"] | {"gates": flowgates},
    }
    add_version(study=name, submodels={name: renamed}, gammas=dict.fromkeys(flowgates, 0.9))
    with service_thread(store) as client:
        send(client, states[:NIGHT])
        page.open(client)
        page.wait_for("✓ SECURE")
        assert (
            page.texts("#study, dt, #flowgates section:first-child h2 span:first-child")
            == [name] * 3
        )
        assert page.texts("b, img") == []


def test_it_asks_for_the_token_or_takes_it_from_the_address(page, store, version, states):
    with service_thread(store, token="sesame") as client:
        client.headers["Authorization"] = "Bearer sesame"
        send(client, states[:NIGHT])
        page.open(client)
        eventually(lambda: page.text("#banner") == "This service needs its token.")
        page.browser.find_element("id", "token").send_keys("sesame\n")
        page.wait_for("✓ SECURE")

        page.browser.execute_script("sessionStorage.clear()")
        page.open(client, "/#token=sesame")
        page.wait_for("✓ SECURE")
        assert "sesame" not in page.browser.current_url
