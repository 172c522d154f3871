// A line chart over time. All positions are percentages, so it fits its box at any size and zoom.

import { html, svg } from "./dom.js";
import { HOUR, INTERVAL, milliseconds, plainClock } from "./time.js";

export function roundTicks(low, high) {
  const step = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1].find((size) => (high - low) / size <= 3) ?? 2;
  const first = Math.floor(low / step);
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

// The axis of a view's day, with a label every three hours of the clock. A day on which the clocks
// change has 23 or 25 hours. The style sheet hides the minor labels of a narrow chart.
export function dayAxis(view) {
  const [start, end, labels] = [milliseconds(view.start), milliseconds(view.end), []];
  for (let time = start; time <= end; time += HOUR) {
    const text = plainClock(time, view.timezone);
    const hour = parseInt(text, 10);
    const rank = hour % 12 === 0 ? "major" : hour % 6 === 0 ? "minor" : "least";
    if (hour % 3 === 0 && text !== labels.at(-1)?.text) labels.push({ time, text, rank });
  }
  return { start, end, labels };
}

export function spanAxis(start, end, zone) {
  return { start, end, labels: [start, end].map((time) => ({ time, text: plainClock(time, zone) })) };
}

// Runs of points with a value and no gap between them: a line must not bridge missing answers.
function unbroken(points) {
  const runs = [];
  points.forEach((point, index) => {
    if (point.value === undefined) return;
    const before = points[index - 1];
    if (before?.value === undefined || point.time - before.time > 1.5 * INTERVAL) runs.push([]);
    runs.at(-1).push(point);
  });
  return runs;
}

// title: what a screen reader says of it.
// axis: from dayAxis or spanAxis. ticks, format: the values to rule, and how to write them.
// points: {time, value, low?, high?, trusted?}, with no value where there was no answer.
// forecast: more points, which are joined whatever their distance.
// limits: {value, label?, good?}. cursor: the point to mark. onPick: gets the time of a click.
export function chart({ title, axis, ticks, format, limits, points = [], forecast = [], cursor, onPick }) {
  const rounded = (share) => +(100 * share).toFixed(2);
  const x = (time) => rounded((time - axis.start) / (axis.end - axis.start));
  const y = (value) => rounded((ticks.at(-1) - value) / (ticks.at(-1) - ticks[0]));
  const path = (run, key) => run.map((point) => `${x(point.time)},${y(point[key])}`).join(" ");
  const across = (value) => ({ x2: "100%", y1: `${y(value)}%`, y2: `${y(value)}%` });
  const at = (point) => ({ cx: `${x(point.time)}%`, cy: `${y(point.value)}%` });
  const isOnAxis = (point) => point.value !== undefined && point.time <= axis.end;

  const curve = (run, kind) => [
    run[0].low !== undefined &&
      svg("polygon", { class: "fan", points: `${path(run, "high")} ${path([...run].reverse(), "low")}` }),
    svg("polyline", { class: kind, points: path([run[0], ...run], "value") }),
  ];
  const hatched = points.filter((point) => point.value === undefined).map(({ time }) => {
    const width = x(time) - x(time - INTERVAL);
    return svg("rect", { class: "unanswered", x: `${x(time) - width}%`, width: `${width}%`, height: "100%" });
  });
  const untrusted = [...points, ...forecast].filter((point) => isOnAxis(point) && point.trusted === false);
  const onclick = onPick && ((event) => {
    const box = event.currentTarget.getBoundingClientRect();
    const share = Math.min(1, Math.max(0, (event.clientX - box.left) / box.width));
    onPick(axis.start + share * (axis.end - axis.start));
  });

  const plot = svg("svg", { role: "img", "aria-label": title },
    svg("g", {}, ticks.map((tick) => [
      svg("line", { class: "rule", ...across(tick) }),
      svg("text", { class: "value", dx: "-0.5em", dy: "0.35em", y: `${y(tick)}%` }, format(tick)),
    ])),
    svg("g", {}, axis.labels.map(({ time, text, rank }) =>
      svg("text", { class: `time ${rank ?? ""}`, x: `${x(time)}%`, y: "100%", dy: "1.5em" }, text))),
    svg("g", {}, hatched),
    svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
      unbroken(points).map((run) => curve(run, "trace")),
      forecast.length > 0 && curve(forecast, points.length ? "trace ahead" : "trace")),
    svg("g", {}, limits.map(({ value, label, good }) => [
      svg("line", { class: good ? "limit good" : "limit", ...across(value) }),
      label && svg("text", { class: "label", dx: "0.3em", y: `${y(value)}%`, dy: "1.1em" }, label),
    ])),
    svg("g", {}, untrusted.map((point) => svg("circle", { class: "untrusted", r: 4, ...at(point) }))),
    cursor && isOnAxis(cursor) && svg("circle", { class: "cursor", r: 5, ...at(cursor) }),
  );
  return html("div", { class: "chart" }, html("div", { class: onPick ? "plot pickable" : "plot", onclick }, plot));
}
