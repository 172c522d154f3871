"""The operator's page, in Chromium."""

import math

import pytest

from gridmargin.estimation.measurements.states import write_csv
from support.browser import open_chromium
from support.serving import CSV, eventually, service_thread
from support.small_study import write_small_study
from support.versions import BUILT_IN, DAY, publish, small_version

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
    monkeypatch.setattr("gridmargin.online.service.status.LIVE_SECONDS", math.inf)


def send(client, states):
    response = client.post("/v1/assess", content=write_csv(states), headers=CSV)
    return response.raise_for_status().json()["assessments"][-1]


def test_it_follows_the_day_by_itself_and_says_each_state_in_words(
    page, store, version, states, day_with
):
    with service_thread(store) as client:
        page.open(client)
        page.wait_for("… WAITING")

        answer = send(client, states[:NIGHT])
        page.wait_for("✓ SECURE")
        assert page.text("#omega") == f"{math.floor(1000 * min(answer['omega'].values())) / 10}%"
        assert version in page.text("#model")
        assert page.texts("#flowgates h2 span:first-child") == ["fg1", "fg2", "fg3"]
        assert [text[-4:] for text in page.texts("#flowgates .legend")] == ["0.30", "0.35", "0.40"]
        assert len(page.texts("#flowgates .fan")) == 2 * len(page.texts(".hour .fan")) == 6
        assert len(page.texts("#day .trace")) == 2
        now = answer["now"]["fg1"]
        assert page.texts(".present")[0].startswith(
            f"Now {now['margin']:.2f}: {now['flow_mw']:.0f} of"
        )
        assert page.text("#ahead, #reason") == " "

        send(client, states[: NIGHT + 1].filter(regex=r"^(vm|p|q):(3\d|1\d)$"))
        page.wait_for("? UNVERIFIED")
        assert "do not determine" in page.text("#warnings")
        assert page.texts("#dropped li")[::12] == ["vm:1", "and 43 more"]

        send(client, day_with("3-18", off_schedule=False)[:32])
        eventually(lambda: page.text("#outages") == "3-18 (reported)")

        answer = send(client, states[:EVENING])
        page.wait_for("✕ INSECURE")
        assert answer["most_at_risk"] in page.text("#risk")
        assert page.text("#ahead") == "Ω is below 95% at 18:15"
        eventually(lambda: "Moving" in page.text("#reason"))
        assert page.browser.execute_script("return document.body.scrollHeight <= innerHeight")
        assert {text.split()[1] for text in page.texts("#moves li")} == {"▲", "▼"}

        garbled = states[: EVENING + 1].copy()
        garbled.loc[garbled.index[-1], garbled.filter(like="vm:").columns[::2]] += 0.1
        send(client, garbled)
        page.wait_for("⊘ NO ANSWER")
        assert page.text("#omega, .chance") == "– – – –"
        assert "no state fits" in page.text("#warnings")
        assert page.texts("#moves li, .present") == []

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
    monkeypatch.setattr("gridmargin.online.service.status.LIVE_SECONDS", 0)
    with service_thread(store) as client:
        send(client, states[:NIGHT])
        page.open(client)
        page.wait_for("? UNVERIFIED")
        assert page.text("#banner") == f"NOT LIVE: these measurements are of {DAY} 03:45"


def test_a_refused_state_takes_secure_off_the_page(page, store, version, states):
    with service_thread(store) as client:
        send(client, states[:NIGHT])
        page.open(client)
        page.wait_for("✓ SECURE")
        later = states[NIGHT : NIGHT + 1].assign(**{"status:2-3": 7})
        assert client.post("/v1/assess", content=write_csv(later), headers=CSV).status_code == 422
        page.wait_for("? UNVERIFIED")
        assert "status:2-3" in page.text("#banner")


def test_names_from_users_files_stay_text(page, store, states, tmp_path):
    name = "<b>north</b> & <img src=x>"
    flowgate = {"branches": ["1-39", "2-3", "18-3", "16-15"], "gamma": 0.9}
    study = write_small_study(
        tmp_path, name=name, flowgates={name: flowgate}, submodels={name: [name]}
    )
    publish(store, *small_version(study, DAY, days=24))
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
