"""The operator's page, in Chromium and, among the slow tests, in Firefox.

The tests share one service, in which each has a study of its own. They set the service's clock,
and the page's own clock moves only when they move it. Those that train a second study are slow in
both browsers.
"""

import itertools
import math
import re
import shutil
import threading
from datetime import date, datetime, timedelta
from urllib.parse import quote

import numpy as np
import pytest
import yaml

from gridmargin.estimation.measurements.states import write_csv
from gridmargin.infra.store.layout import safe_name
from gridmargin.online import Assessor
from gridmargin.online.service.dashboard import Dashboard
from gridmargin.online.service.demo import sample_states
from support import ROOT
from support.browser import open_chromium, open_firefox
from support.page import Page
from support.serving import CSV, post, service_thread, sqlite
from support.small_study import write_small_study
from support.versions import BUILT_IN, DAY, outlook_file, publish, small_version

# How many of the day's states are sent, to end on one that is secure, is about to fall, or is not.
NIGHT, BEFORE_THE_PEAK, EVENING = 16, 64, 73
TOKEN = "sesame 100%+é"
IN_AN_ADDRESS = "#token=sesame%20100%+é"
WIDE = "<b>north</b> & <img src=x> interconnection of the eastern and western control areas"
LONG_DAY = date(2026, 11, 1)
numbers = itertools.count()


def percent(chance):
    return f"{min(999, math.floor(1000 * chance)) / 10}%"


def lowest(answer):
    return min(answer["omega"].values())


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(open_chromium, id="chromium"),
        pytest.param(open_firefox, id="firefox", marks=pytest.mark.slow),
    ],
)
def browser_page(request):
    with request.param() as browser:
        yield Page(browser)


@pytest.fixture
def page(browser_page):
    yield browser_page
    browser_page.run("localStorage.clear(); sessionStorage.clear()")
    browser_page.resize()


@pytest.fixture(scope="module")
def wide_version(tmp_path_factory):
    """Six flowgates with long names, a phase shifter among its remedies, and a day of 25 hours."""
    folder = tmp_path_factory.mktemp("page")
    equipped = ROOT / "tests/equipment/equipped"
    three = yaml.safe_load((equipped / "study.yaml").read_text())["flowgates"]
    flowgates = {
        f"<i>{name}</i>_{season}_north_western_corridor_400_and_225_kV_tie_lines": each | changes
        for season, changes in (("winter", {}), ("summer", {"gamma": 0.9}))
        for name, each in three.items()
    }
    keys = {"flowgates": flowgates, "submodels": {WIDE: list(flowgates)}, "remedies": "costs.csv"}
    study = write_small_study(folder / "study", name=WIDE, **keys)
    shutil.copy(equipped / "network.json", folder / "study")
    (folder / "study/costs.csv").write_text("action,cost\nmove *,1\ntap 26-40,0\n")
    return small_version(study, LONG_DAY, days=14)


@pytest.fixture(scope="module")
def shared_store(tmp_path_factory):
    """It always holds one study besides the test's own."""
    publish(store := tmp_path_factory.mktemp("store"), *small_version(BUILT_IN, DAY))
    return store


@pytest.fixture(scope="module")
def shared_service(shared_store):
    assessor = Assessor(shared_store)
    with service_thread(assessor, TOKEN) as client:
        client.headers.update({"Authorization": f"Bearer {TOKEN}".encode()})
        yield client, assessor


class Desk:
    """One study of a service, with its page open."""

    def __init__(self, page, client, study, set_clock):
        self.page, self.client, self.study, self._set_clock = page, client, study, set_clock
        self.address = f"{client.base_url}/?study={quote(study)}"

    def open(self):
        self.page.open(self.address + IN_AN_ADDRESS)

    def send(self, states, seconds_late=0):
        """Sets the clock to the last state, has that state answered, and refreshes the page."""
        self._set_clock(states.index[-1], seconds_late)
        [answer] = post(self.client, states[-8:], "/v1/assess", study=self.study, latest=True)
        self.page.refresh()
        return answer

    def promised_omegas(self):
        return re.findall(r"% to ([\d.]+%)", self.page.text(".remedy"))

    def add_change(self, kind, element, amount=None):
        self.page.find(f"#what-if option[value={kind}]").click()
        self.page.type("[name=element]", element)
        if amount is not None:
            self.page.type("[name=amount]", amount)
        self.page.press("Add the change")

    def what_if_omegas(self):
        return [text[2:] for text in self.page.texts("#what-if section:first-child td:last-child")]


@pytest.fixture
def open_desk(page, shared_service, shared_store, set_clock):
    """Adds a study to the shared service for the length of one test."""
    (client, assessor), studies = shared_service, []

    def open_for(name, fields, files):
        studies.append(study := f"{name}-{next(numbers)}")
        publish(shared_store, fields | {"study": study}, files)
        assessor.catalog.poll()
        (desk := Desk(page, client, study, set_clock)).open()
        return desk

    yield open_for
    for study in studies:
        shutil.rmtree(shared_store / safe_name(study))
    assessor.catalog.poll()


@pytest.fixture
def desk(open_desk):
    fields, files = small_version(BUILT_IN, DAY)
    return open_desk("desk", fields, files | outlook_file(BUILT_IN, DAY))


@pytest.fixture
def wide_desk(open_desk, wide_version):
    return open_desk(WIDE, *wide_version)


@pytest.fixture
def wide_day(wide_desk, shared_service):
    return sample_states(shared_service[1].catalog.newest(wide_desk.study))


def test_it_follows_the_day_and_says_each_state_in_words(page, desk, states):
    assert (page.text("#state"), page.text("#live")) == ("… WAITING", "")

    answer = desk.send(states[:NIGHT])
    assert page.text("#state, .omega") == f"✓ SECURE {percent(lowest(answer))}"
    assert page.browser.title == f"✓ SECURE {percent(lowest(answer))} · {desk.study} · gridmargin"
    assert page.text(".now h2") == "Ω: the chance that the flowgates are secure at 04:00"
    assert answer["version"] in page.text("#model")
    assert page.texts(".flowgate h2") == ["fg1", "fg2", "fg3"]
    assert re.findall(r"0\.\d+", page.text(".flowgate .legend")) == ["0.30", "0.35", "0.40"]
    now = answer["now"]["fg1"]
    assert page.texts(".present")[0] == (
        f"Margin at 03:45: {math.floor(100 * now['margin']) / 100:.2f}. The flow is "
        f"{now['flow_mw']:,.0f} MW, of a transfer capability of {now['ttc_mw']:,.0f} MW. "
        f"It is limited by the rating of branch {now['limit']['element']}."
    )
    assert page.texts(".advice p, .outages p, .warnings p") == ["None is needed.", "None", "None"]
    secure_colours = set(page.styles(".flowgate", "border-top-color"))

    desk.send(states[: NIGHT + 1].filter(regex=r"^(vm|p|q):(3\d|1\d)$"))
    assert page.text("#state") == "? UNVERIFIED"
    assert "do not determine" in page.text(".warnings")
    assert page.text(".dropped").endswith("and 43 more.")

    desk.send(states[EVENING - 2 : EVENING - 1])
    assert "The window is short" in page.text(".warnings")
    assert "not trusted" in page.text(".advice")
    assert "short_window" not in page.text("body")

    answer = desk.send(states[:EVENING])
    assert page.text("#state") == "✕ INSECURE"
    assert "fg3, limited by the maximum output of the sending side's units" in page.text(".risk")
    assert page.texts(".flowgate .chance")[2].startswith("✕ INSECURE 0.")
    assert page.styles(".flowgate", "border-top-color")[2] not in secure_colours
    page.until(lambda: page.texts(".remedy"))
    assert f"from {percent(lowest(answer))} to" in page.text(".remedy")
    assert not re.search(r"Ω[^.]* 0\.\d{3}", page.text("body"))
    page.resize(1920, 1080)
    assert page.run("return document.body.scrollHeight <= innerHeight")
    assert page.accessibility_faults() == []

    loaded = page.run("return performance.getEntriesByType('resource').map(entry => entry.name)")
    assert all(address.startswith(f"{desk.client.base_url}/") for address in loaded)


def test_a_coming_fall_has_its_value_flowgate_limit_and_advice(page, desk, states):
    answer = desk.send(states[:BEFORE_THE_PEAK])
    first, *later = map(lowest, answer["horizons"])
    assert first > 0.95 > later[0] > 0.5 > later[-1]
    assert page.text("#state") == "✓ SECURE"
    cause = "The cause is fg3, limited by the maximum output of the sending side's units."
    assert page.texts(".fall") == [
        f"▲ DOUBTFUL at 16:15: Ω falls to {percent(later[0])}. {cause}",
        f"✕ INSECURE at 16:45: Ω falls to {percent(later[-1])}. {cause}",
    ]
    assert len(set(page.styles(".fall", "background-color"))) == 2
    assert "insecure at 16:45" in page.browser.title
    page.until(lambda: page.texts(".advice h3") == ["For 16:15", "For 16:45"])
    for text, omega in zip(page.texts(".remedy p"), (later[0], later[-1]), strict=True):
        assert re.match(rf"Begin by 1\d:\d\d. This takes Ω from {percent(omega)} to 95", text)
    [record] = desk.client.get(f"/v1/history?study={desk.study}").json()["records"]
    assert (record["advice"]["minutes"], record["advice"]["later"]["minutes"]) == (30, 60)
    assert page.accessibility_faults() == []


def test_horizons_that_are_not_trusted_are_marked(page, desk, states):
    answer = desk.send(states[:94])
    assert [each["trusted"] for each in answer["horizons"]] == [True, True, False, False]
    assert [text[0] for text in page.texts(".horizons dd")] == ["✓", "✓", "?", "?"]
    assert page.texts(".horizons small") == ["not trusted"] * 2
    assert len(page.texts(".flowgate:first-child .untrusted")) == 2


def test_outages_have_their_start_and_are_unknown_with_no_estimate(page, desk, day_with):
    day = day_with("3-18", "25-37", off_schedule=False)
    for count in (30, 31, 32):
        desk.send(day[:count])
    outages = ["3-18, reported, since 07:30", "25-37, reported, since 07:30"]
    assert page.texts(".outages li")[:2] == outages
    assert "cut off bus 37" in page.text(".warnings")

    day.loc[day.index[32], ~day.columns.str.startswith("status:")] = np.nan
    desk.send(day[:33])
    assert page.text("#state, .omega, .flowgate .chance") == "⊘ NO ANSWER – – – –"
    assert page.texts(".outages p") == [
        "Unknown, since this state could not be estimated.",
        "At 07:45 these were out:",
    ]
    assert page.texts(".outages li")[:2] == outages
    assert page.accessibility_faults() == []


def test_a_state_with_no_solution_is_insecure_and_shows_no_margin(page, desk, states):
    lost = {
        f"status:{branch}": 0 for branch in ("6-7", "5-8")
    }  # buses 7 and 8 are left on one line
    answer = desk.send(states[EVENING - 3 : EVENING].filter(like="p:").assign(**lost))
    assert "no_solution" in answer["warning_codes"]
    assert page.text("#state, .omega") == "✕ INSECURE 0.0%"
    assert page.text(".risk") == "The state has no power-flow solution."
    assert (
        page.texts(".present") == ["No margin at 18:00: the state has no power-flow solution."] * 3
    )


def test_old_states_look_old_and_get_no_advice(page, desk, states, set_clock):
    desk.send(states[:NIGHT])
    live_colours = page.styles(".day .trace, .flowgate .trace", "stroke")
    set_clock(states.index[NIGHT - 1], 1260)
    page.refresh()
    assert page.text("#state, .omega, .flowgate .chance") == "■ NO DATA – – – –"
    assert page.text("#banner-text") == f"DATA HAS STOPPED: the last state is that of {DAY} 03:45."
    assert not set(page.styles(".day .trace, .flowgate .trace", "stroke")) & set(live_colours)
    exposed = desk.client.get("/metrics").text
    assert f'gridmargin_trusted{{study="{desk.study}"}} 0.0' in exposed
    assert not re.search(f"gridmargin_omega{{.*{desk.study}", exposed)

    answer = desk.send(states[:EVENING], seconds_late=86_400)
    assert page.text("#state, .omega") == "■ NOT LIVE –"
    assert page.text("#banner-text") == f"NOT LIVE: these measurements are of {DAY} 18:00."
    assert f"Ω was {percent(lowest(answer))} (insecure)" in page.text(".now")
    assert page.text(".advice p") == "None is shown, since this state is not live."
    assert page.accessibility_faults() == []


def test_a_state_that_is_refused_or_ahead_of_the_clock_is_not_secure(page, desk, states):
    desk.send(states[:NIGHT])
    later = write_csv(states[NIGHT : NIGHT + 1].assign(**{"status:2-3": 7}))
    desk.client.post(f"/v1/assess?study={desk.study}", content=later, headers=CSV)
    page.refresh()
    assert page.text("#state") == "? UNVERIFIED"
    assert "status:2-3" in page.text("#banner")
    assert "✓" not in page.text("#live")

    desk.send(states[:EVENING], seconds_late=-300)
    assert page.text("#state") == "✕ INSECURE"
    assert page.text("#banner").startswith("AHEAD OF THE CLOCK")


def test_a_hung_service_loses_secure_in_three_seconds(page, desk, states, monkeypatch):
    desk.send(states[:NIGHT])
    released, view = threading.Event(), Dashboard.view
    monkeypatch.setattr(Dashboard, "view", lambda *given: released.wait(60) and view(*given))
    page.advance(1)  # the next request goes out
    page.advance(2.9)
    before = page.text("#state")
    page.advance(0.1)
    during = page.text("#state, .omega"), page.browser.title
    released.set()
    assert before == "✓ SECURE"
    assert during == ("■ NO CONNECTION –", f"■ NO CONNECTION · {desk.study} · gridmargin")
    page.settle()
    assert page.text("#state") == "✓ SECURE"


def test_a_wrong_token_is_refused_and_can_be_corrected(page, desk, states):
    desk.send(states[:NIGHT])
    assert page.text("#state") == "✓ SECURE"
    assert "sesame" not in page.browser.current_url

    page.run("sessionStorage.clear()")
    page.open(desk.address)
    assert (page.text("#state"), page.text("#live")) == ("⊘ TOKEN NEEDED", "")
    for wrong in ("sesam", "sesame’"):
        page.type("#token", wrong)
        page.press("Show the page")
        assert page.text("#state") == "⊘ TOKEN REFUSED"
        assert page.find("#token").get_property("value") == wrong
    assert page.accessibility_faults() == []

    for wrong in ("", "#token=50%", "#token=a%0Ab"):
        page.open(desk.address + wrong)
        assert (page.text("#state"), page.text("#live")) == ("⊘ TOKEN REFUSED", "")
        assert page.browser.current_url == desk.address
    page.type("#token", TOKEN)
    page.press("Show the page")
    assert (page.text("#state"), page.text("#sign-in")) == ("✓ SECURE", "")


@pytest.mark.slow
def test_a_second_study_with_six_flowgates_long_names_and_a_clock_change(
    page, wide_desk, wide_day, set_clock
):
    client, study = wide_desk.client, wide_desk.study
    page.open(f"{client.base_url}/?study=nroth")
    assert page.text("#state") == "⊘ NO SUCH STUDY"
    links = {text.partition(" (")[0] for text in page.texts("#studies a")}
    assert links == {BUILT_IN, study}
    page.press(study)

    set_clock(wide_day.index[13])
    answer = post(client, wide_day[:14], "/v1/assess", study=study)[-1]
    page.refresh()
    assert page.text("#study") == study
    assert page.texts("#studies b, #study b, main i, img") == []
    names = page.texts(".flowgate h2")
    assert (names[0], set(names)) == (answer["most_at_risk"], set(answer["margins"]))
    assert page.texts(".day .time") == [f"{hour % 24:02}:00" for hour in range(0, 25, 3)]
    for size in ((844, 390), (360, 740)):
        page.resize(*size)
        assert page.run("return document.documentElement.scrollWidth <= innerWidth")
    page.resize()

    page.press("Look back")
    for clock in ("02:15", "01:15 (UTC-05:00)", "01:15 (UTC-04:00)", "00:15"):
        assert page.text("#past-note").endswith(f"{LONG_DAY} {clock}.")
        page.press("1 hour earlier")


def test_the_layout_fits_a_phone_and_follows_the_zoom(page, desk, states):
    desk.send(states[:NIGHT])
    sizes = page.styles("body *", "font-size")
    assert min(float(size.removesuffix("px")) for size in sizes) >= 14
    # Zooming to 200% halves the window's size in CSS pixels. Text that keeps its size is doubled.
    before = page.styles(".present, .legend, .omega", "font-size")
    page.resize(640, 360)
    assert page.styles(".present, .legend, .omega", "font-size") == before

    for size in ((844, 390), (360, 740)):
        page.resize(*size)
        assert page.run("return document.documentElement.scrollWidth <= innerWidth")
        for inner, outer in ((".omega, .now .badge", ".now"), (".day text", ".day .chart")):
            [frame] = page.boxes(outer)
            for box in page.boxes(inner):
                assert frame["left"] <= box["left"] and box["right"] <= frame["right"]
                assert frame["top"] <= box["top"] and box["bottom"] <= frame["bottom"]
    assert page.accessibility_faults() == []


def test_a_refresh_keeps_the_selection_and_announces_nothing_twice(page, desk, states, set_clock):
    desk.send(states[:EVENING])
    set_clock(states.index[EVENING - 1], 1260)
    page.until(lambda: "No data" in page.text("#alarms"))
    page.run("""
        getSelection().selectAllChildren(document.querySelector(".present"));
        window.changes = 0;
        const observer = new MutationObserver((found) => (changes += found.length));
        for (const region of document.querySelectorAll("[role=alert], [role=status]")) {
          observer.observe(region, { subtree: true, childList: true, characterData: true });
        }""")
    before = page.text("#banner-detail")
    set_clock(states.index[EVENING - 1], 1500)
    page.refresh()
    page.refresh()
    assert (before, page.text("#banner-detail")) == tuple(
        f"Nothing new for {minutes} min." for minutes in (21, 25)
    )
    assert page.run("return String(getSelection())").split() == page.texts(".present")[0].split()
    assert page.run("return changes") == 0


def test_alarms_stay_and_sound_until_they_are_acknowledged(page, desk, states):
    def tones_in(seconds):
        before = page.run("return probe.tones")
        for _ in range(seconds):
            page.refresh()
        return page.run("return probe.tones") - before

    for count in (77, 78, 79):
        desk.send(states[:count])
    desk.send(states[79:80].assign(**dict.fromkeys(states.columns[1:], np.nan)))
    ended, still_open = "Low Ω, raised at 19:00, ended at 19:30.", "Not trusted, since 19:45."
    assert page.texts(".unseen strong") == [still_open, ended]
    assert page.browser.title.startswith("2 ALARMS · ? UNVERIFIED")
    assert f"{desk.study} (2 alarms)" in page.texts("#studies a")
    assert tones_in(3) == 0
    page.find("#sound").click()
    assert tones_in(6) == 2

    page.type("#operator", "north desk")
    page.press("Acknowledge")
    assert page.texts(".unseen strong") == [ended]
    assert page.text(".seen").endswith("Acknowledged at 19:45 by north desk.")
    page.press("Acknowledge")
    assert page.texts("#alarm-list strong") == [still_open]
    assert page.browser.title.startswith("? UNVERIFIED")
    assert tones_in(3) == 0
    recorded = desk.client.get(f"/v1/alarms?study={desk.study}&from={DAY}").json()["alarms"]
    assert [alarm["acknowledged_by"] for alarm in recorded] == ["north desk"] * 2


def test_a_what_if_gives_the_services_answer_and_leaves_the_live_view_alone(page, desk, states):
    add, omegas = desk.add_change, desk.what_if_omegas

    def expected(**changes):
        sent = states[EVENING - 8 : EVENING]
        [answer] = post(desk.client, sent, "/v1/assess", study=desk.study, latest=True, **changes)
        return [percent(lowest(horizon)) for horizon in answer["horizons"]]

    answer = desk.send(states[:EVENING])
    page.until(lambda: page.texts(".remedy"))
    [promised] = desk.promised_omegas()
    page.press("Try as a what-if")
    assert page.text("#what-if h2").startswith("WHAT IF, NOT LIVE")
    assert promised == omegas()[0] and float(promised[:-1]) > 50
    assert page.text("#state, #summary") == f"✕ INSECURE {percent(lowest(answer))}"
    assert page.text("#live") == ""
    assert page.accessibility_faults() == []
    while page.texts("#what-if-changes li"):
        page.press("Remove")

    add("move", "gen_35", "-120")
    add("open", "3-4")
    assert omegas() == expected(move="gen_35=-120", open="3-4") != expected(show=False)
    assert "3-4" in page.run("return [...document.querySelectorAll('option')].map(o => o.value)")
    add("close", "2-33")
    assert "There is no branch 2-33 to close" in page.text("#what-if-status")
    assert omegas() == []
    while page.texts("#what-if-changes li"):
        page.press("Remove")

    for branch in ("2-3", "3-18", "14-15"):
        add("open", branch)
    assert "no power-flow solution" in page.text("#what-if-result")
    history = desk.client.get(f"/v1/history?study={desk.study}").json()
    assert history["assessments"] == [answer]

    desk.send(states[: EVENING + 1])
    assert "18:00" in page.text("#what-if-note")
    page.press("Use the latest state")
    assert "18:15" in page.text("#what-if-note")


@pytest.mark.slow
def test_advice_with_a_tap_and_its_alternative_can_be_tried(page, wide_desk, wide_day):
    wide_desk.send(wide_day[:41])
    page.until(lambda: page.texts(".remedy"))
    [position] = re.findall(r"Set the tap of 26-40 to (-?\d+)", page.text(".remedy"))
    page.find(".advice summary").click()
    page.refresh()
    with_tap, without = wide_desk.promised_omegas()
    assert page.accessibility_faults() == []

    page.find(".advice details button").click()
    page.settle()
    assert wide_desk.what_if_omegas()[0] == without
    assert "tap" not in page.text("#what-if-changes")
    page.press("Live")
    page.press("Try as a what-if")
    assert wide_desk.what_if_omegas()[0] == with_tap
    page.press("Remove")
    assert wide_desk.what_if_omegas()[0] != with_tap
    wide_desk.add_change("tap", "26-40", position)
    assert wide_desk.what_if_omegas()[0] == with_tap


def test_it_looks_back_across_midnight_and_a_restart(page, assessor, day_with, set_clock, tmp_path):
    day, record = day_with("3-18", off_schedule=False), {"database": sqlite(tmp_path)}
    with service_thread(assessor, connections=record) as client:
        desk, port = Desk(page, client, BUILT_IN, set_clock), client.base_url.port
        desk.open()
        desk.send(day[:30])
        desk.send(day[:31])
        evening = desk.send(day[:EVENING])
        page.until(lambda: page.texts(".remedy"))
        panels = ".now, .advice, .outages, .warnings, .present"
        then, [height] = page.texts(panels), page.styles(".day .plot", "height")
        assert "3-18, reported, since 07:30" in page.text(".outages")
    page.refresh()
    assert page.text("#state, .omega, .flowgate .chance") == "■ NO CONNECTION – – – –"
    assert page.texts("#live.old")

    with service_thread(assessor, port=port):  # with an empty record
        page.refresh()
        assert (page.text("#state"), page.text("#live")) == ("… WAITING", "")

    with service_thread(assessor, connections=record, port=port) as desk.client:
        page.refresh()
        assert (page.texts(panels), page.styles(".day .plot", "height")) == (then, [height])
        desk.send(day[31:35].shift(freq=timedelta(hours=17)))
        assert f"since {DAY} 07:30" in page.text(".outages")
        page.press("Look back")
        assert page.text("#past-note").endswith(f"{DAY + timedelta(1)} 01:30.")
        page.press("Previous state")
        assert page.text("#past-note") == f"This is the answer for the state of {DAY} 18:00."
        assert page.texts(panels) == then
        assert page.text("#past .omega") == percent(lowest(evening))
        assert "Low Ω, since 18:00." in page.text("#past-alarms")
        assert page.text("#state") != page.text("#past .badge")
        assert page.accessibility_faults() == []

        page.run(f"document.getElementById('past-time').value = '{DAY}T07:20'")
        page.press("Show")
        assert page.text("#past-note").endswith("07:15.") and page.text(".outages p") == "None"
        page.find("#past .day .plot").click()  # in its middle, at noon
        page.settle()
        assert f"state of {DAY} 07:30. No other was recorded in the 4 h" in page.text("#past-note")
        page.press("What if, at this time")
        assert f"{DAY} 07:30" in page.text("#what-if-note")


def test_tomorrows_outlook_names_the_periods_at_risk(page, desk, monkeypatch):
    monkeypatch.setattr("gridmargin.scenarios.outlook.answer.tomorrow", lambda _zone: DAY)
    outlook = desk.client.get(f"/v1/outlook?study={desk.study}").json()
    page.press("Tomorrow")
    assert page.text("#outlook-note").startswith(f"For {DAY}, from {outlook['days']} simulated")
    periods = outlook["at_risk"]["all"]  # that sub-model holds every flowgate
    assert periods
    assert page.texts("#outlook tbody th") == [
        f"{each['from'][11:16]} to {each['to'][11:16]}" for each in periods
    ]
    for text, each in zip(page.texts("#outlook tbody tr"), periods, strict=True):
        assert f"{percent(each['lowest_omega'] + 1e-9)} at {each['lowest_at'][11:16]}" in text
        assert f"{each['flowgate']}, limited by the " in text
    assert len(page.texts("#outlook .fan")) == 3
    assert page.accessibility_faults() == []

    page.press(BUILT_IN)
    page.press("Tomorrow")
    assert "published without an outlook" in page.text("#outlook-note")


def test_the_demo_can_be_paused_and_stepped(page, assessor, set_clock):
    def minute():
        hours, minutes = re.search(r"(\d\d):(\d\d)", page.text("#demo p")).groups()
        return 60 * int(hours) + int(minutes)

    with service_thread(assessor, demo=True) as client:
        page.open(str(client.base_url))
        page.until(lambda: page.text("#demo"))
        page.press("Pause")
        paused = minute()
        set_clock(datetime.now(), 7200)
        page.refresh()
        assert (minute(), page.text("#banner")) == (paused, "")
        page.press("Step forward")
        assert minute() == paused + 15
        page.press("Step back")
        page.press("Step back")
        assert (minute(), "Paused" in page.text("#demo")) == (paused - 15, True)
        assert not re.search("No data|Not live", page.text("#alarms"))
        assert page.accessibility_faults() == []
        page.press("Play")
        page.until(lambda: minute() >= paused)
