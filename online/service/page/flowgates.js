// A panel for each flowgate: its chance, its present margin and limit, and its margin's curves.

import { chart, dayAxis, roundTicks, spanAxis } from "./chart.js";
import { html } from "./dom.js";
import { clock, milliseconds } from "./time.js";
import { LABELS, level } from "./verdict.js";
import * as words from "./words.js";

const MANY = 5; // of so many, the one most at risk comes first, or it could be off the screen

export function marginChart(threshold, options) {
  const points = options.points ?? options.forecast;
  const values = points.flatMap(({ low, high }) => (low === undefined ? [] : [low, high]));
  return chart({
    limits: [{ value: threshold }],
    ticks: roundTicks(Math.min(threshold - 0.05, ...values), Math.max(threshold, ...values)),
    format: (value) => String(+value.toFixed(2)),
    ...options,
  });
}

function charts(view, name, threshold) {
  const { latest, timezone } = view;
  const point = ({ for_time: time, trusted, margins: { [name]: margin } }) => ({
    time: milliseconds(time), value: margin?.q50, low: margin?.q05, high: margin?.q95, trusted,
  });
  const title = `The margin of ${name}`;
  const day = marginChart(threshold, {
    title: `${title} through the day`,
    axis: dayAxis(view),
    points: view.day.map((row) => ({ ...point(row), trusted: undefined })), // the chart of Ω marks those
    cursor: point(latest),
  });
  const now = latest.now[name]?.margin;
  if (now === undefined || !latest.margins[name]) return [day];
  const cursor = { time: milliseconds(latest.time), value: now, low: now, high: now };
  const forecast = [cursor, ...latest.horizons.map(point)];
  const axis = spanAxis(cursor.time, forecast.at(-1).time, timezone);
  return [day, marginChart(threshold, { title: `${title} in the hour ahead`, axis, forecast, cursor })];
}

function presentText({ margin, flow_mw: flow, ttc_mw: ttc, limit }, when) {
  if (limit.kind === "unsolved") return `No margin ${when}: the state has no power-flow solution.`;
  return [
    html("strong", {}, `Margin ${when}: ${words.margin(margin)}.`),
    ` The flow is ${words.megawatts(flow)}, of a transfer capability of ${words.megawatts(ttc)}. `,
    html("span", {}, `It is limited by ${words.limit(limit)}.`),
  ];
}

function panel(view, verdict, name, threshold) {
  const { latest, settings, timezone } = view;
  const chance = verdict.isOld ? undefined : latest.margins[name]?.p_secure;
  const state = level(chance, settings, latest.trusted && verdict.state !== "unverified");
  const now = latest.now[name];
  return html("section", { class: "flowgate", "data-state": chance === undefined ? null : state },
    html("div", { class: "heading" },
      html("h2", {}, name),
      html("p", { class: "chance" }, chance === undefined ? "–" : `${LABELS[state]} ${words.percent(chance)}`)),
    html("p", { class: "present" }, now && presentText(now, `at ${clock(latest.time, timezone)}`)),
    html("p", { class: "legend" }, `Forecast margin, with its 90% band. Secure from ${words.margin(threshold)} (dashed).`),
    html("div", { class: "charts" }, charts(view, name, threshold)),
  );
}

export function flowgatePanels(view, verdict) {
  const answered = [...view.day, view.latest].findLast((row) => row.most_at_risk !== null);
  const names = Object.keys(answered?.margins ?? {});
  if (names.length >= MANY) names.sort((a, b) => (b === answered.most_at_risk) - (a === answered.most_at_risk));
  return html("div", { class: "flowgates" },
    names.map((name) => panel(view, verdict, name, answered.margins[name].threshold)));
}
