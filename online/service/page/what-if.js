// Tries changes on one state, and sets the result beside that state's own answer.
// The state stays the same while live states go on arriving, so that the two can be compared.

import { Query } from "./api.js";
import { changeText, queryPair } from "./changes.js";
import { button, byId, html, list, table, update } from "./dom.js";
import { showTab } from "./tabs.js";
import { clock, dateAndClock } from "./time.js";
import { chanceMark, lowestOmega } from "./verdict.js";
import * as words from "./words.js";

// By kind of change: the service's list of its elements, and the labels of the form's two fields.
const KINDS = {
  open: { names: "switchable", element: "Branch or switch" },
  close: { names: "switchable", element: "Branch or switch" },
  tap: { names: "transformers", element: "Transformer", value: "Tap position" },
  move: { names: "units", element: "Unit", value: "MW more, or with a minus sign less" },
};

const fields = byId("what-if-form").elements;

export class WhatIf {
  #base = null; // the view whose state is changed
  #live = null;
  #changes = [];
  #result = new Query(() => this.#show());
  #equipment = new Query(() => this.#showForm());

  constructor() {
    fields.kind.addEventListener("change", () => this.#showForm());
    byId("what-if-form").addEventListener("submit", (event) => {
      event.preventDefault();
      const [kind, element] = [fields.kind.value, fields.element.value.trim()];
      const value = KINDS[kind].value && fields.amount.valueAsNumber;
      fields.element.value = fields.amount.value = "";
      this.#try(this.#base, [...this.#changes, { kind, element, value }]);
    });
  }

  // With no arguments, it starts afresh from the live state.
  open(view = this.#live, changes = []) {
    showTab("what-if");
    if (view?.study) this.#equipment.ask("v1/wall/equipment", { study: view.study });
    this.#showForm();
    this.#try(view, changes);
  }

  // Opens it as it was left, if it has any changes.
  resume() {
    if (!this.#changes.length) this.open();
  }

  follow(liveView) {
    this.#live = liveView;
    this.#show();
  }

  #try(view, changes) {
    [this.#base, this.#changes] = [view?.latest ? view : null, changes];
    this.#result.clear();
    if (this.#base && changes.length) {
      this.#result.ask("v1/wall/what-if", [["answer", view.id], ...changes.map(queryPair)]);
    }
    this.#show();
  }

  #showForm() {
    const kind = KINDS[fields.kind.value];
    update(byId("what-if-element"), kind.element);
    update(byId("what-if-amount"), kind.value);
    fields.amount.parentElement.hidden = fields.amount.disabled = !kind.value;
    update(byId("what-if-names"), (this.#equipment.result?.[kind.names] ?? []).map((value) => html("option", { value })));
  }

  #show() {
    const [base, live, changes] = [this.#base, this.#live, this.#changes];
    const { result, error, isPending } = this.#result;
    const without = (change) => changes.filter((each) => each !== change);
    byId("what-if-form").hidden = !base;
    update(byId("what-if-note"),
      base ? `The changes are made to the state of ${dateAndClock(base.latest.time, base.timezone)}. ` : "There is no state to change. ",
      live?.latest && live.id !== base?.id && button("Use the latest state", () => this.#try(this.#live, changes)));
    update(byId("what-if-changes"), changes.map((change) => html("li", {},
      changeText(change), " ",
      button("Remove", () => this.#try(base, without(change)), { "aria-label": `Remove: ${changeText(change)}` }))));
    update(byId("what-if-status"), isPending ? "The what-if is being worked out." : error);
    update(byId("what-if-result"), result && comparison(base, result));
  }
}

function comparison({ latest: before, settings, timezone }, after) {
  // The service's own doubts about a state, such as that a breaker may be missing, hold for both.
  const isTrusted = (forecast) => Boolean(forecast?.trusted) && before.trusted;
  const omega = (horizon) => [
    chanceMark(horizon && lowestOmega(horizon), settings, isTrusted(horizon)),
    horizon && !isTrusted(horizon) && " not trusted",
  ];
  const flowgate = (answer, name) => {
    const now = answer.now[name];
    return [
      chanceMark(answer.margins[name]?.p_secure, settings, isTrusted(answer)),
      now && html("p", {}, now.limit.kind === "unsolved"
        ? "No power-flow solution."
        : `Margin ${words.margin(now.margin)}, limited by ${words.limit(now.limit)}.`),
    ];
  };
  const columns = ["As it is", "With the changes"];
  const horizons = after.horizons.length ? after.horizons : before.horizons;
  const names = Object.keys({ ...before.margins, ...after.margins });
  return [
    html("section", {}, table("Ω", ["Time", ...columns], horizons.map(({ for_time: time }, k) =>
      [clock(time, timezone), omega(before.horizons[k]), omega(after.horizons[k])]))),
    html("section", {}, table(
      `Each flowgate's chance of being secure at ${clock(after.for_time, timezone)}, and its margin at ${clock(after.time, timezone)}`,
      ["Flowgate", ...columns],
      names.map((name) => [name, flowgate(before, name), flowgate(after, name)]))),
    html("section", {},
      html("h2", {}, "What was changed, and warnings"),
      list([...new Set([...after.warnings, ...before.warnings])])),
  ];
}
