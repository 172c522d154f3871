// All the panels of one answer. The live view and the look back each have their own.

import { advicePanel } from "./advice.js";
import { update } from "./dom.js";
import { flowgatePanels } from "./flowgates.js";
import { Outages, warningsPanel } from "./notices.js";
import { dayPanel, omegaPanel } from "./omega.js";

export class AnswerPanels {
  #box;
  #actions;
  #outages = new Outages(() => this.show(...this.#shown));
  #shown = [];

  // actions.lookBack gets a time on the day's chart, and actions.whatIf a view and its changes.
  constructor(box, actions) {
    this.#box = box;
    this.#actions = actions;
  }

  // With no view, or no answer in it, nothing of the earlier answer stays.
  show(view, verdict) {
    this.#shown = [view, verdict];
    this.#box.classList.toggle("old", Boolean(verdict?.isOld));
    update(this.#box, view?.latest && [
      omegaPanel(view, verdict),
      dayPanel(view, this.#actions.lookBack),
      advicePanel(view, verdict, this.#actions.whatIf),
      this.#outages.panel(view),
      warningsPanel(view),
      flowgatePanels(view, verdict),
    ]);
  }
}
