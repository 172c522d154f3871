// The two panels of Ω: its present figure with the hour ahead, and its curve through the day.

import { chart, dayAxis } from "./chart.js";
import { html } from "./dom.js";
import { clock, dateAndClock, dateOf, milliseconds } from "./time.js";
import { LABELS, chanceMark, comingFalls, level, lowestOmega, mostAtRisk } from "./verdict.js";
import * as words from "./words.js";

function riskText(horizon, why) {
  const limit = horizon.limit ?? why?.limit;
  return `${mostAtRisk(horizon)}${limit ? `, limited by ${words.limit(limit)}` : ""}.`;
}

function fallWarning(horizon, { settings, timezone }) {
  const omega = lowestOmega(horizon);
  const state = level(omega, settings);
  return html("p", { class: "fall", "data-state": state },
    html("strong", {}, `${LABELS[state]} at ${clock(horizon.for_time, timezone)}: Ω falls to ${words.percent(omega)}.`),
    ` The cause is ${riskText(horizon)}`,
    !horizon.trusted && " This forecast is not trusted.",
  );
}

function figures(pairs, name) {
  const pair = ([term, ...value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value));
  return html("dl", { class: name }, pairs.map(pair));
}

function details(view, isBelieved) {
  const { latest, settings, timezone } = view;
  const submodels = Object.entries(latest.omega);
  const isUnsolved = latest.warning_codes.includes("no_solution");
  return [
    html("p", { class: "risk" }, isUnsolved ? "The state has no power-flow solution." :
      `Most at risk: ${riskText(latest, latest.why)} ${words.uncertainty(latest.why?.sources ?? {})}`),
    figures(latest.horizons.map((horizon) => [
      clock(horizon.for_time, timezone),
      chanceMark(lowestOmega(horizon), settings, horizon.trusted && isBelieved),
      !horizon.trusted && html("small", {}, "not trusted"),
    ]), "horizons"),
    html("div", {}, comingFalls(latest, settings).map((horizon) => fallWarning(horizon, view))),
    submodels.length > 1 && figures(submodels.map(([name, omega]) => [name, words.percent(omega)]), "submodels"),
  ];
}

// An Ω that is no longer live comes off the page, and only a sentence says what it was.
function lastKnown({ latest, settings, timezone }) {
  const omega = lowestOmega(latest);
  const was = omega === undefined ? "there was no Ω" : `Ω was ${words.percent(omega)}`;
  const state = level(omega, settings, latest.trusted);
  return html("p", { class: "risk" },
    `For ${dateAndClock(latest.for_time, timezone)}, ${was}${omega === undefined ? "" : ` (${state})`}. `,
    "The grey figures on this page are of that time.");
}

export function omegaPanel(view, { state, isOld }) {
  const { latest, timezone } = view;
  const omega = isOld ? undefined : lowestOmega(latest);
  const when = isOld ? "" : ` at ${clock(latest.for_time, timezone)}`;
  return html("section", { class: "now", "data-state": state },
    html("h2", {}, `Ω: the chance that the flowgates are secure${when}`),
    html("div", { class: "headline" },
      html("p", { class: "omega" }, omega === undefined ? "–" : words.percent(omega)),
      html("p", { class: "badge" }, LABELS[state])),
    isOld ? lastKnown(view)
      : omega === undefined ? html("p", { class: "risk" }, "The warnings say why there is no Ω.")
      : details(view, state !== "unverified"),
  );
}

export function omegaChart({ secure_from: secure, insecure_below: insecure }, options) {
  return chart({
    limits: [
      { value: secure, label: `secure from ${words.roundPercent(secure)}`, good: true },
      { value: insecure, label: `insecure below ${words.roundPercent(insecure)}` },
    ],
    ticks: [0, 0.25, 0.5, 0.75, 1],
    format: words.roundPercent,
    ...options,
  });
}

export function dayPanel(view, onPick) {
  const point = (row) => ({ time: milliseconds(row.for_time), value: lowestOmega(row), trusted: row.trusted });
  const title = `Ω through ${dateOf(view.start, view.timezone)}`;
  return html("section", { class: "day" },
    html("h2", {}, title),
    html("p", { class: "legend" }, "Dotted: the hour ahead. Rings: not trusted. Hatched: no Ω. Click a time to look back at it."),
    omegaChart(view.settings, {
      title,
      axis: dayAxis(view),
      points: view.day.map(point),
      forecast: view.latest.horizons.map(point),
      cursor: point(view.latest),
      onPick,
    }),
  );
}
