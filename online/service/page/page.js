// Names come from users' files, so all text goes in through textContent.

const STATES = {
  waiting: "… WAITING",
  secure: "✓ SECURE",
  doubtful: "▲ DOUBTFUL",
  unverified: "? UNVERIFIED",
  insecure: "✕ INSECURE",
  withheld: "⊘ NO ANSWER",
  stale: "■ NO DATA",
  offline: "■ NO CONNECTION",
};
const POLL_MS = 1000;
const TIMEOUT_MS = 15000; // advice on a large grid takes seconds
const MOST_LISTED = 12;
const NOT_RECORDING = "The database is away. Answers are recorded when it is back.";

const byId = (id) => document.getElementById(id);
const lowestOmega = (row) => Object.values(row.omega).sort((a, b) => a - b)[0];

// Rounded down, so that the page never shows more certainty than the model has.
const percent = (chance) => `${(Math.min(999, Math.floor(chance * 1000)) / 10).toFixed(1)}%`;

function add(parent, tag, text = "", className = "") {
  const node = Object.assign(document.createElement(tag), { textContent: text, className });
  return parent.appendChild(node);
}

function duration(seconds) {
  if (seconds < 120) return `${Math.max(0, Math.round(seconds))} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

function setState(state, banner = "") {
  document.body.dataset.state = state;
  byId("state").textContent = STATES[state];
  byId("banner").textContent = banner;
  byId("banner").hidden = !banner;
  byId("banner").classList.toggle("alarm", state === "stale" || state === "offline");
}

// An Ω that is no longer current comes off the page.
function showNoOmega(state, banner) {
  setState(state, banner);
  byId("omega").textContent = "–";
  byId("risk").textContent = "";
  for (const id of ["submodels", "ahead", "reason", "moves"]) byId(id).replaceChildren();
}

const limitText = ({ kind, element, contingency }) =>
  [kind, element, contingency && `after the loss of ${contingency}`].filter(Boolean).join(", ");

function fill(id, texts) {
  byId(id).replaceChildren();
  for (const text of texts) add(byId(id), "li", text);
}

function showAhead({ latest, settings, advice, timezone }) {
  const low = latest.horizons.find((horizon) => lowestOmega(horizon) < settings.secure_from);
  byId("ahead").textContent = low
    ? `Ω is below ${+(100 * settings.secure_from).toFixed(1)}% at ${clock(low.for_time, timezone)}`
    : "";
  byId("reason").textContent = advice?.reason ?? "";
  fill("moves", (advice?.moves ?? []).map(({ unit, mw }) => `${unit} ${mw > 0 ? "▲" : "▼"} ${Math.abs(mw).toFixed(1)} MW`));
}

function showNow(view) {
  const { latest, settings, live, refusal, silent_seconds: silent, timezone } = view;
  const measured = `${latest.time.slice(0, 10)} ${clock(latest.time, timezone)}`;
  byId("headline").textContent = `Ω for ${clock(latest.for_time, timezone)} (${timezone})`;
  if (silent > settings.stale_after) {
    showNoOmega("stale", `DATA HAS STOPPED: nothing new for ${duration(silent)}, since ${measured}`);
    return;
  }
  let banner = live ? "" : `NOT LIVE: these measurements are of ${measured}`;
  if (refusal) banner = `${banner && `${banner}. `}A LATER STATE WAS REFUSED: ${refusal}`;
  if (settings.demo) banner = `DEMO: a simulated day, replayed fast. Now at ${measured}`;
  const omega = lowestOmega(latest);
  if (omega === undefined) {
    showNoOmega("withheld", banner);
    byId("risk").textContent = "The warnings say why.";
    return;
  }
  if (omega < settings.insecure_below) setState("insecure", banner);
  else if (omega < settings.secure_from) setState("doubtful", banner);
  else setState(latest.trusted && !refusal && (live || settings.demo) ? "secure" : "unverified", banner);
  byId("omega").textContent = percent(omega);
  const [cause, share] = Object.entries(latest.why?.sources ?? {})[0] ?? [];
  const why = cause ? `; ${Math.round(100 * share)}% of its uncertainty is ${cause}` : "";
  byId("risk").textContent = `Most at risk: ${latest.most_at_risk}${why}`;
  showAhead(view);
  byId("submodels").replaceChildren();
  for (const [name, value] of Object.entries(latest.omega)) {
    const pair = add(byId("submodels"), "div");
    add(pair, "dt", name);
    add(pair, "dd", percent(value));
  }
}

function showDay(view) {
  const { secure_from: secure, insecure_below: insecure } = view.settings;
  const format = (value) => `${+(value * 100).toFixed(1)}%`;
  drawChart(byId("day").querySelector(".chart"), view, {
    title: "Ω through the day",
    points: view.day.map((row) => ({ time: Date.parse(row.for_time), value: lowestOmega(row) })),
    ahead: view.latest.horizons.map((horizon) => ({ time: Date.parse(horizon.for_time), value: lowestOmega(horizon) })),
    limits: [
      { value: secure, label: `secure from ${format(secure)}`, good: true },
      { value: insecure, label: `insecure below ${format(insecure)}` },
    ],
    ticks: [0, 0.25, 0.5, 0.75, 1],
    format,
  });
}

function showFlowgates(view) {
  const answered = view.day.findLast((row) => row.most_at_risk !== null);
  const current = answered === view.day.at(-1) && document.body.dataset.state !== "stale";
  byId("flowgates").replaceChildren();
  const panels = Object.entries(answered?.margins ?? {}).map(([flowgate, margin]) => {
    const atRisk = current && flowgate === answered.most_at_risk;
    const panel = add(byId("flowgates"), "section", "", atRisk ? "at-risk" : "");
    const heading = add(panel, "h2");
    add(heading, "span", flowgate);
    add(heading, "span", current ? `${percent(margin.p_secure)} secure` : "–", "chance");
    const now = current ? view.latest.now[flowgate] : undefined;
    if (now) {
      const flow = `${now.flow_mw.toFixed(0)} of ${now.ttc_mw.toFixed(0)} MW`;
      add(panel, "p", `Now ${now.margin.toFixed(2)}: ${flow}. Limit: ${limitText(now.limit)}`, "present");
    }
    const parts = now ? "the day and the next hour" : "the day";
    add(panel, "p", `Margin through ${parts}: median, 90% band, threshold ${margin.threshold.toFixed(2)}`, "legend");
    const charts = add(panel, "div", "", "charts");
    return [flowgate, margin.threshold, now, add(charts, "div", "", "chart"), now && add(charts, "div", "", "chart hour")];
  });
  // Only now do the panels have their final size.
  for (const [flowgate, threshold, now, dayBox, hourBox] of panels) {
    const fan = (rows) => rows.map(({ for_time: time, margins: { [flowgate]: margin } }) => ({
      time: Date.parse(time), value: margin?.q50, low: margin?.q05, high: margin?.q95,
    }));
    const draw = (box, title, points, span) => {
      const values = points.flatMap(({ low, high }) => (low === undefined ? [] : [low, high]));
      drawChart(box, view, {
        title,
        points,
        span,
        limits: [{ value: threshold }],
        ticks: roundTicks(Math.min(threshold - 0.05, ...values), Math.max(threshold, ...values)),
        format: (value) => String(+value.toFixed(2)),
      });
    };
    draw(dayBox, `Margin of ${flowgate}`, fan(view.day));
    if (!now) continue;
    const present = { time: Date.parse(view.latest.time), value: now.margin, low: now.margin, high: now.margin };
    const hour = [present, ...fan(view.latest.horizons)];
    const length = hour.at(-1).time - present.time;
    draw(hourBox, `Margin of ${flowgate}, ahead`, hour, [present.time, present.time + length, length]);
  }
}

function show(view) {
  if (!view.latest) {
    showNoOmega("waiting", "No measurements yet. Send them to POST /v1/assess.");
    return;
  }
  const { latest, model } = view;
  byId("study").textContent = latest.study;
  byId("model").textContent = model
    ? `Version ${latest.version} for ${model.operating_day}, trained ${duration(model.age_seconds)} ago`
    : `Version ${latest.version ?? "none"}`;
  fill("warnings", [...latest.warnings, ...(view.recording ? [] : [NOT_RECORDING])]);
  fill("outages", latest.outages.map(({ element, source }) => `${element} (${source})`));
  const more = latest.dropped_meters.length - MOST_LISTED;
  fill("dropped", [...latest.dropped_meters.slice(0, MOST_LISTED), ...(more > 0 ? [`and ${more} more`] : [])]);
  showNow(view);
  showFlowgates(view);
  showDay(view);
}

let lastContact = Date.now();

async function poll() {
  const token = sessionStorage.getItem("token");
  try {
    const response = await fetch(`v1/wall${location.search}`, {
      headers: token ? { Authorization: `Bearer ${token}` } : {},
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    byId("sign-in").hidden = response.status !== 401;
    if (response.status === 401) showNoOmega("offline", "This service needs its token.");
    else if (response.ok) show(await response.json());
    else throw new Error(`HTTP ${response.status}`);
    lastContact = Date.now();
  } catch (error) {
    console.warn(error);
    const silent = duration((Date.now() - lastContact) / 1000);
    for (const chance of document.querySelectorAll(".chance")) chance.textContent = "–";
    showNoOmega("offline", `CONNECTION LOST: no answer from the service for ${silent}`);
  }
  setTimeout(poll, POLL_MS);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value);
  byId("token").value = "";
});

// A wall with no keyboard opens /#token=…; a browser never sends that part to a server.
if (location.hash.startsWith("#token=")) {
  sessionStorage.setItem("token", decodeURIComponent(location.hash.slice("#token=".length)));
  history.replaceState(null, "", location.pathname + location.search);
}
poll();
