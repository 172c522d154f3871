// Shows any earlier time from the service's record, with the alarms of that day.

import { alarmText } from "./alarms.js";
import { AnswerPanels } from "./answer.js";
import { Query } from "./api.js";
import { button, byId, html, list, update } from "./dom.js";
import { showTab } from "./tabs.js";
import { HOUR, dateAndClock, dateOf, duration, milliseconds, moment, plainClock } from "./time.js";
import { level, lowestOmega } from "./verdict.js";

export class LookBack {
  #study;
  #actions;
  #panels;
  #answer = new Query(() => this.#showAnswer());
  #alarms = new Query(() => this.#showAlarms());

  // study: gives the name of the study on the page. actions: as for AnswerPanels.
  constructor(study, actions) {
    this.#study = study;
    this.#actions = actions;
    this.#panels = new AnswerPanels(byId("past-answer"), actions);
    byId("past-form").addEventListener("submit", (event) => {
      event.preventDefault();
      this.#ask(byId("past-time").value); // the service reads it on the study's clock
    });
  }

  open(time) {
    showTab("past");
    this.#ask(new Date(milliseconds(time) + 1).toISOString()); // a time stamp may have microseconds
  }

  #ask(time) {
    this.#answer.ask("v1/wall/past", { study: this.#study(), time });
  }

  #showAnswer() {
    const view = this.#answer.result;
    const answer = view?.latest;
    update(byId("past-note"), view ? note(view) : this.#answer.error);
    update(byId("past-steps"), view && this.#steps(view));
    this.#panels.show(view, answer && { state: level(lowestOmega(answer), view.settings, answer.trusted) });
    if (!view) return update(byId("past-alarms"));
    const [asked, zone] = [1000 * view.asked, view.timezone];
    byId("past-time").value = `${dateOf(asked, zone)}T${plainClock(asked, zone)}`;
    this.#alarms.ask("v1/alarms", { study: view.study, from: view.start, to: view.end });
  }

  #steps(view) {
    const step = (label, time) => button(label, () => time && this.open(time), { "aria-disabled": !time && "true" });
    return [
      step("1 hour earlier", 1000 * view.asked - HOUR),
      step("Previous state", 1000 * view.previous),
      step("Next state", 1000 * view.next),
      step("1 hour later", 1000 * view.asked + HOUR),
      view.latest && button("What if, at this time", () => this.#actions.whatIf(view, [])),
    ];
  }

  #showAlarms() {
    const [view, alarms] = [this.#answer.result, this.#alarms.result?.alarms];
    if (!view) return;
    const when = (time) => moment(time, view.start, view.timezone);
    const item = (alarm) => [
      alarmText(alarm, when),
      !alarm.acknowledged && " It has not been acknowledged.",
      " ",
      button("Show that time", () => this.open(milliseconds(alarm.raised) + 999)), // it is cut to whole seconds
    ];
    update(byId("past-alarms"), html("section", {},
      html("h2", {}, `Alarms of ${dateOf(view.start, view.timezone)}`),
      alarms?.length ? list(alarms.map(item)) : html("p", { class: "quiet" }, this.#alarms.error ?? "None")));
  }
}

function note({ latest, asked, next, settings, timezone }) {
  const when = (time) => dateAndClock(time, timezone);
  if (!latest) {
    return `The record has no state up to ${when(1000 * asked)}.${next ? ` It begins at ${when(1000 * next)}.` : ""}`;
  }
  const age = asked - milliseconds(latest.time) / 1000;
  const gap = ` No other was recorded in the ${duration(age)} up to ${when(1000 * asked)}.`;
  return `This is the answer for the state of ${when(latest.time)}.${age > settings.stale_after ? gap : ""}`;
}
