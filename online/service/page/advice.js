// The panel of advice. Each piece of it can be tried as a what-if.

import { changeText, changesOf } from "./changes.js";
import { button, html, list } from "./dom.js";
import { clock } from "./time.js";
import { level, lowestOmega } from "./verdict.js";
import { percent } from "./words.js";

function remedy(advice, view, onTry) {
  const changes = changesOf(advice);
  const { omega_before: before, omega_after: after } = advice;
  const due = clock(view.latest.for_time, view.timezone);
  return html("div", { class: "remedy" },
    list(changes.map(changeText), { class: "changes" }),
    html("p", {},
      // An earlier release kept only the sentence of the advice that was on the page.
      after === undefined ? advice.reason : `This lifts Ω for ${due} from ${percent(before)} to ${percent(after)}. `,
      advice.reached === false && "The target is out of reach. ",
      button("Try as a what-if", () => onTry(view, changes))),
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
  if (!advice) return quiet("None was recorded, since a later state had already come.");
  return changesOf(advice).length ? remedy(advice, view, onTry) : html("p", {}, advice.reason);
}

export function advicePanel(view, verdict, onTry) {
  return html("section", { class: "advice" },
    html("h2", {}, "Advice ", html("small", {}, "Nothing is sent to any equipment.")),
    content(view, verdict, onTry),
  );
}
