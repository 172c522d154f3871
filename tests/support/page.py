"""The operator's page in a browser, on a clock that moves only when the test says so."""

from selenium_axe_python import Axe

from support.serving import eventually

# It runs before the page's own scripts. Only timers of 0.5 to 60 seconds follow the test's clock.
# Shorter ones are axe-core's, and longer ones are the driver's.
PRELOAD = """() => {
  const [realTimeout, realClear, realFetch] = [setTimeout, clearTimeout, fetch];
  const timers = new Map();
  let [now, last] = [Date.now(), 0];
  window.probe = { requests: 0, errors: [], tones: 0 };
  Date.now = () => now;
  window.setTimeout = (run, ms, ...rest) =>
    ms >= 500 && ms <= 60000
      ? (timers.set(--last, [now + ms, run]), last)
      : realTimeout(run, ms, ...rest);
  window.clearTimeout = (id) => timers.delete(id) || realClear(id);
  probe.advance = (ms) => {
    now += ms;
    for (const [id, [due, run]] of [...timers]) if (due <= now && timers.delete(id)) run();
  };
  const waiting = [];
  const release = () => probe.requests || waiting.splice(0).forEach((done) => done(probe.errors));
  probe.whenIdle = (done) => (waiting.push(done), release());
  window.fetch = async (...request) => {
    probe.requests += 1;
    try {
      const response = await realFetch(...request);
      const body = await response.json().catch(() => ({}));
      return Object.assign(response, { json: async () => body });
    } finally {
      realTimeout(() => ((probe.requests -= 1), release()));
    }
  };
  const setGain = AudioParam.prototype.setValueAtTime;
  AudioParam.prototype.setValueAtTime = function (gain, time) {
    probe.tones += gain > 0;
    return setGain.call(this, gain, time);
  };
  addEventListener("error", (event) => probe.errors.push(event.message));
  addEventListener("unhandledrejection", (event) => probe.errors.push(String(event.reason)));
  addEventListener("securitypolicyviolation", (event) => probe.errors.push(event.blockedURI));
}"""
VISIBLE = "[...document.querySelectorAll(arguments[0])].filter(e => e.checkVisibility())"


class Page:
    def __init__(self, browser):
        self.browser, self.run = browser, browser.execute_script
        browser.script.add_preload_script(PRELOAD)
        browser.set_script_timeout(120)
        self.resize()

    def resize(self, width=1280, height=720):
        self.browser.browsing_context.set_viewport(
            context=self.browser.current_window_handle, viewport={"width": width, "height": height}
        )

    def open(self, address):
        if self.browser.current_url == address.partition("#")[0]:
            self.browser.get("about:blank")  # or the browser would not load the page again
        self.browser.get(address)
        self.settle()

    def settle(self):
        """Waits until the page has shown the answers to all its requests."""
        assert self.browser.execute_async_script("probe.whenIdle(arguments[0])") == []

    def advance(self, seconds):
        self.run("probe.advance(arguments[0])", 1000 * seconds)

    def refresh(self):
        """Lets one second pass, in which the page asks the service once."""
        self.advance(1)
        self.settle()

    def until(self, condition):
        """For what the service does in the background."""
        return eventually(lambda: self.refresh() or condition(), seconds=300)

    def texts(self, selector):
        """Of the visible elements, with each run of white space as one space."""
        found = self.run(f"return {VISIBLE}.map(e => e.textContent)", selector)
        return [" ".join(text.split()) for text in found]

    def text(self, selector):
        return " ".join(self.texts(selector))

    def styles(self, selector, name):
        script = f"return {VISIBLE}.map(e => getComputedStyle(e).getPropertyValue(arguments[1]))"
        return self.run(script, selector, name)

    def boxes(self, selector):
        return self.run(f"return {VISIBLE}.map(e => e.getBoundingClientRect().toJSON())", selector)

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def press(self, label):
        """Clicks the first visible button or link whose text begins so."""
        script = f"return {VISIBLE}.find(e => e.textContent.startsWith(arguments[1]))"
        self.run(script, "button, a", label).click()
        self.settle()

    def type(self, selector, text):
        field = self.find(selector)
        field.clear()
        field.send_keys(text)
        self.settle()

    def accessibility_faults(self):
        """Every rule of axe-core that the page breaks as it stands, however minor."""
        axe = Axe(self.browser)
        if not self.run("return 'axe' in window"):
            axe.inject()
        script = "axe.run({resultTypes: ['violations']}).then(r => arguments[0](r.violations))"
        found = self.browser.execute_async_script(script)
        return [(rule["id"], [node["html"] for node in rule["nodes"]]) for rule in found]
