// Tomorrow's outlook: Ω for each interval of the day, as the nightly run has simulated it.

import { Query } from "./api.js";
import { dayAxis } from "./chart.js";
import { byId, html, list, table, update } from "./dom.js";
import { marginChart } from "./flowgates.js";
import { omegaChart } from "./omega.js";
import { INTERVAL, clock, milliseconds } from "./time.js";
import { chanceMark, level, lowestOmega, mostAtRisk } from "./verdict.js";
import * as words from "./words.js";

export class Outlook {
  #settings;
  #query = new Query(() => this.#show());

  open({ study, settings }) {
    this.#settings = settings;
    this.#query.ask("v1/outlook", { study });
    this.#show();
  }

  #show() {
    const { result, error, isPending } = this.#query;
    const note = result && `For ${result.date}, from ${result.days} simulated days. It uses no live measurements.`;
    update(byId("outlook-note"), isPending ? "It is being loaded." : note ?? error);
    update(byId("outlook-result"), result && panels(result, this.#settings));
  }
}

// The unbroken runs of intervals in which the lowest Ω is below the secure level.
function periodsAtRisk(intervals, settings) {
  const isAtRisk = (interval) => interval && level(lowestOmega(interval), settings) !== "secure";
  const periods = [];
  intervals.forEach((interval, index) => {
    if (!isAtRisk(interval)) return;
    if (!isAtRisk(intervals[index - 1])) periods.push([]);
    periods.at(-1).push(interval);
  });
  return periods;
}

function periodRow(period, settings, zone) {
  const [worst] = [...period].sort((a, b) => lowestOmega(a) - lowestOmega(b));
  const flowgate = mostAtRisk(worst);
  const submodel = Object.keys(worst.omega).find((name) => worst.omega[name] === lowestOmega(worst));
  const error = `Sampling error: ${(100 * worst.sampling_error[submodel]).toFixed(1)} points`;
  const { limit, limit_when_insecure: limitWhenInsecure } = worst.margins[flowgate];
  return [
    `${clock(period[0].time, zone)} to ${clock(milliseconds(period.at(-1).time) + INTERVAL, zone)}`,
    [chanceMark(lowestOmega(worst), settings), ` at ${clock(worst.time, zone)}`, html("p", { class: "legend" }, error)],
    `${flowgate}, limited by ${words.limit(limitWhenInsecure ?? limit)}`,
  ];
}

function flowgatePanel(name, intervals, axis) {
  const { threshold } = intervals[0].margins[name];
  const points = intervals.map(({ time, margins: { [name]: margin } }) =>
    ({ time: milliseconds(time), value: margin.q50, low: margin.q05, high: margin.q95 }));
  return html("section", {},
    html("h2", {}, name),
    html("p", { class: "legend" }, `Expected margin, with its 90% band. Secure from ${words.margin(threshold)} (dashed).`),
    marginChart(threshold, { title: `The expected margin of ${name}`, axis, points }),
  );
}

function panels({ date, timezone, intervals, warnings }, settings) {
  const axis = dayAxis({ start: intervals[0].time, end: milliseconds(intervals.at(-1).time) + INTERVAL, timezone });
  const points = intervals.map((interval) => ({ time: milliseconds(interval.time), value: lowestOmega(interval) }));
  const periods = periodsAtRisk(intervals, settings).map((period) => periodRow(period, settings, timezone));
  const [title, below] = [`Ω through ${date}`, `below ${words.roundPercent(settings.secure_from)}`];
  return [
    warnings.length > 0 && html("section", {}, list(warnings, { class: "warning" })),
    html("div", { class: "columns" },
      html("section", { class: "outlook" }, html("h2", {}, title), omegaChart(settings, { title, axis, points })),
      html("section", {}, periods.length
        ? table(`Periods in which Ω is ${below}`, ["Period", "Lowest Ω", "Most at risk"], periods)
        : html("p", {}, `Ω is not ${below} at any time of this day.`))),
    html("div", { class: "columns" }, Object.keys(intervals[0].margins).map((name) => flowgatePanel(name, intervals, axis))),
  ];
}
