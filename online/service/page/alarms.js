// The alarms. One stays on the page until it has both ended and been acknowledged.

import { reasonOf, request } from "./api.js";
import { button, byId, html, update } from "./dom.js";
import { moment } from "./time.js";
import { counted } from "./words.js";

const KINDS = {
  low_omega: "Low Ω",
  untrusted: "Not trusted",
  no_data: "No data",
  not_live: "Not live",
  recalibrated: "Large correction",
};

const operator = byId("operator");
let onChange;

export const unacknowledged = (view) => view?.alarms.filter((alarm) => !alarm.acknowledged) ?? [];

// `when` puts a time into words.
export function alarmText({ kind, cause, raised, ended, acknowledged, acknowledged_by: by }, when) {
  const period = ended ? `raised at ${when(raised)}, ended at ${when(ended)}` : `since ${when(raised)}`;
  return html("span", {},
    html("strong", {}, `${KINDS[kind] ?? kind}, ${period}.`),
    ` ${cause}`,
    acknowledged && ` Acknowledged at ${when(acknowledged)}${by ? ` by ${by}` : ""}.`);
}

async function acknowledge(alarms) {
  const query = operator.value.trim() ? { by: operator.value.trim() } : {};
  try {
    for (const { id } of alarms) await request(`v1/alarms/${id}/acknowledge`, query, { method: "POST" });
    update(byId("alarm-error"));
  } catch (error) {
    update(byId("alarm-error"), `The alarm was not acknowledged. ${reasonOf(error)}`);
  }
  onChange();
}

export function startAlarms(refresh) {
  onChange = refresh;
  operator.value = localStorage.getItem("operator") ?? "";
  operator.addEventListener("input", () => localStorage.setItem("operator", operator.value));
}

export function showAlarms(view) {
  const [alarms, unseen] = [view?.alarms ?? [], unacknowledged(view)];
  const when = (time) => moment(time, 1000 * view.clock, view.timezone);
  const item = (alarm) => html("li", { class: alarm.acknowledged ? "seen" : alarm.ended ? "unseen ended" : "unseen" },
    alarmText(alarm, when),
    !alarm.acknowledged && button("Acknowledge", () => acknowledge([alarm])));
  byId("alarms").hidden = !alarms.length;
  byId("operator-label").hidden = !unseen.length;
  update(byId("alarm-list"), [...unseen, ...alarms.filter((alarm) => alarm.acknowledged)].map(item));
  update(byId("alarm-all"), unseen.length > 1 && button(`Acknowledge all ${unseen.length}`, () => acknowledge(unseen)));
  update(byId("alarm-news"), unseen.length > 0 && `${counted(unseen.length, "alarm")} to acknowledge. ${unseen[0].cause}`);
}
