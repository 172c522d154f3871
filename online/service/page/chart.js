"use strict";

const HOUR = 3600e3;
const STEP = HOUR / 4;

function shape(parent, tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

const clocks = new Map(); // a formatter is slow to make, and the page runs for months

function clock(time, timeZone) {
  if (!clocks.has(timeZone)) {
    clocks.set(timeZone, new Intl.DateTimeFormat("en-GB", { timeZone, timeStyle: "short" }));
  }
  return clocks.get(timeZone).format(new Date(time));
}

// Runs of points with a value and no gap between them: a line must not bridge missing answers.
function unbroken(points) {
  const runs = [];
  points.forEach((point, index) => {
    if (point.value === undefined) return;
    const before = points[index - 1];
    if (before?.value === undefined || point.time - before.time > 1.5 * STEP) runs.push([]);
    runs.at(-1).push(point);
  });
  return runs;
}

function roundTicks(low, high) {
  const step = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1].find((size) => (high - low) / size <= 4) ?? 2;
  const first = Math.floor(low / step);
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

// points: {time, value, low?, high?}; limits: {value, label?, good?}; ticks: the values to rule.
// ahead: points to draw dotted; span: [start, end, time between labels], by default the day.
function drawChart(box, view, { title, points, limits, ticks, format, ahead = [], span }) {
  const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  const [left, right] = [2.8 * rem, box.clientWidth - 1.3 * rem];
  const [top, bottom] = [0.9 * rem, box.clientHeight - 1.5 * rem];
  const hours = right - left > 40 * rem ? 3 : right - left > 18 * rem ? 6 : 12;
  const [start, end, every] = span ?? [Date.parse(view.start), Date.parse(view.end), hours * HOUR];
  const x = (time) => left + ((right - left) * (time - start)) / (end - start);
  const y = (value) => bottom - ((bottom - top) * (value - ticks[0])) / (ticks.at(-1) - ticks[0]);
  const path = (run, key) => run.map((point) => `${x(point.time)},${y(point[key])}`).join(" ");
  const across = (value) => ({ x1: left, x2: right, y1: y(value), y2: y(value) });

  box.replaceChildren();
  const svg = shape(box, "svg", { role: "img", "aria-label": title });
  const hatch = shape(svg, "pattern", {
    id: "hatch", width: 7, height: 7, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)",
  });
  shape(hatch, "line", { class: "hatch", x1: 1, x2: 1, y2: 7 });

  for (const tick of ticks) {
    shape(svg, "line", { class: "rule", ...across(tick) });
    const place = { x: left - 0.4 * rem, y: y(tick) + 0.3 * rem, "text-anchor": "end" };
    shape(svg, "text", place, format(tick));
  }
  for (let time = start; time <= end; time += every) {
    const place = { x: x(time), y: bottom + 1.25 * rem, "text-anchor": "middle" };
    shape(svg, "text", place, clock(time, view.timezone));
  }
  for (const { time } of points.filter((point) => point.value === undefined)) {
    const area = { x: x(time - STEP), width: x(time) - x(time - STEP), y: top, height: bottom - top };
    shape(svg, "rect", { ...area, fill: "url(#hatch)" });
  }
  for (const run of span ? [points] : unbroken(points)) {
    if (run[0].low !== undefined) {
      const outline = `${path(run, "high")} ${path([...run].reverse(), "low")}`;
      shape(svg, "polygon", { class: "fan", points: outline });
    }
    shape(svg, "polyline", { class: "trace", points: path([run[0], ...run], "value") });
  }
  const later = ahead.filter((point) => point.time <= end);
  if (later.length) shape(svg, "polyline", { class: "trace ahead", points: path(later, "value") });
  for (const { value, label, good } of limits) {
    shape(svg, "line", { class: good ? "limit good" : "limit", ...across(value) });
    if (label) shape(svg, "text", { class: "label", x: left + 0.3 * rem, y: y(value) + rem }, label);
  }
  const last = span ? points[0] : points.at(-1);
  if (last.value !== undefined) {
    shape(svg, "circle", { class: "dot", cx: x(last.time), cy: y(last.value), r: 0.28 * rem });
  }
}
