// The panel of advice. Each piece of it can be tried as a what-if.

import { changeText, changesOf } from "./changes.js";
import { button, html, list } from "./dom.js";
import { MINUTE, clock, milliseconds } from "./time.js";
import { level, lowestOmega } from "./verdict.js";
import { counted, percent, roundPercent } from "./words.js";

// One set of changes: the advice's own, or one of its alternatives.
function remedy(plan, before, view, onTry) {
  const changes = changesOf(plan);
  const { omega_after: after, act_by: latest, cost } = plan;
  // Advice that an earlier release has stored may have its sentence only, or no cost and no time.
  const effect = after === undefined ? [plan.reason] : [
    latest && html("strong", {}, `Begin by ${clock(latest, view.timezone)}. `),
    `This takes Ω from ${percent(before)} to ${percent(after)}`,
    cost === undefined ? "." : `, at a cost of ${Math.round(cost).toLocaleString("en-GB")}.`,
  ];
  return html("div", { class: "remedy" },
    list(changes.map(changeText), { class: "changes" }),
    html("p", {}, effect, " ", button("Try as a what-if", () => onTry(view, changes))),
  );
}

function forHorizon(advice, view, onTry) {
  const { minutes = 15, alternatives = [], notes = [], limited_by: limitedBy } = advice;
  const due = clock(milliseconds(view.latest.time) + minutes * MINUTE, view.timezone);
  const each = (plan) => remedy(plan, advice.omega_before, view, onTry);
  const shortfall = advice.reached === false && `The target of ${roundPercent(advice.target)} is out of reach. ${limitedBy ?? ""}`;
  return html("div", { class: "horizon" },
    html("h3", {}, `For ${due}`),
    changesOf(advice).length ? html("div", {},
      each(advice),
      list([shortfall, ...notes].filter(Boolean), { class: "warning" }),
      alternatives.length > 0 &&
        html("details", {}, html("summary", {}, counted(alternatives.length, "alternative")), alternatives.map(each)),
    ) : html("p", {}, advice.reason),
  );
}

function content(view, { isOld }, onTry) {
  const { advice, latest, settings } = view;
  const quiet = (text) => html("p", { class: "quiet" }, text);
  if (isOld) return quiet("None is shown, since this state is not live.");
  if (lowestOmega(latest) === undefined) return quiet("None, since there is no Ω.");
  const isNeeded = latest.horizons.some((horizon) => level(lowestOmega(horizon), settings) !== "secure");
  if (!latest.trusted) return quiet("None, since this state is not trusted. The warnings say why.");
  if (!isNeeded) return quiet("None is needed.");
  if (view.awaits_advice) return quiet("It is being worked out.");
  if (!advice) return quiet("None was recorded for this state.");
  return [advice, advice.later].filter(Boolean).map((each) => forHorizon(each, view, onTry));
}

export function advicePanel(view, verdict, onTry) {
  return html("section", { class: "advice" },
    html("h2", {}, "Advice ", html("small", {}, "Nothing is sent to any equipment.")),
    content(view, verdict, onTry),
  );
}
