// The panels of an answer's outages and of its warnings.

import { Query } from "./api.js";
import { html, list } from "./dom.js";
import { INTERVAL, milliseconds, moment } from "./time.js";

const MOST_METERS = 12;
const SOURCES = { planned: "planned", reported: "reported", inferred: "inferred from the meters" };
const NOT_RECORDING = "The database is away. Answers are recorded when it is back.";

const none = () => html("p", { class: "quiet" }, "None");

function sinceText({ first_out: first, last_in: last }, when) {
  if (last === null) return `since ${when(first)} or earlier`;
  return 1000 * (first - last) > INTERVAL ? `since some time between ${when(last)} and ${when(first)}` : `since ${when(first)}`;
}

// The service searches its record for when each outage began. That can take a moment, so the
// outages themselves are shown at once, and their times when they come.
export class Outages {
  #query;
  #asked = null;

  constructor(onChange) {
    this.#query = new Query(onChange);
  }

  // A new point on the day's curve may be a late post that shows an earlier start.
  #search({ study, latest, day }, isKnown) {
    const subject = JSON.stringify([study, isKnown, latest.outages]);
    const second = milliseconds(latest.time) / 1000 + 0.001; // a time stamp may have microseconds
    const asked = { subject, minute: Math.floor(second / 60), points: day.length };
    if (JSON.stringify(asked) === JSON.stringify(this.#asked)) return;
    if (subject !== this.#asked?.subject || Math.abs(asked.minute - this.#asked.minute) > 15) this.#query.clear();
    this.#asked = asked;
    if (!isKnown || latest.outages.length) this.#query.ask("v1/wall/outages", { study, second });
  }

  panel(view) {
    const { latest, timezone } = view;
    const isKnown = Object.keys(latest.now).length > 0; // only an estimated state has outages
    this.#search(view, isKnown);
    const recorded = this.#query.result;
    const when = (second) => moment(1000 * second, latest.time, timezone);
    const items = (outages) => list(outages.map(({ element, source }) => {
      const found = recorded?.outages.find((outage) => outage.element === element);
      return [html("strong", {}, element), `, ${SOURCES[source]}`, found && `, ${sinceText(found, when)}`];
    }));
    const lastKnown = () => recorded.outages.length
      ? [html("p", {}, `At ${when(recorded.second)} these were out:`), items(recorded.outages)]
      : html("p", {}, `At ${when(recorded.second)} there were none.`);
    return html("section", { class: "outages" },
      html("h2", {}, "Outages"),
      isKnown ? (latest.outages.length ? items(latest.outages) : none()) : [
        html("p", { class: "warning" }, "Unknown, since this state could not be estimated."),
        recorded?.second && lastKnown(),
      ],
    );
  }
}

export function warningsPanel({ latest, recording }) {
  const warnings = [...latest.warnings, ...(recording === false ? [NOT_RECORDING] : [])];
  const meters = latest.dropped_meters;
  const more = meters.length > MOST_METERS ? ` and ${meters.length - MOST_METERS} more` : "";
  return html("section", { class: "warnings" },
    html("h2", {}, "Warnings"),
    warnings.length ? list(warnings, { class: "warning" }) : none(),
    meters.length > 0 &&
      html("p", { class: "dropped" }, `Meters that were not used: ${meters.slice(0, MOST_METERS).join(", ")}${more}.`),
  );
}
