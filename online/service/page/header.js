// What stays live above every view: the study, the state with its banner, and the tab's title.

import { unacknowledged } from "./alarms.js";
import { byId, html, update } from "./dom.js";
import { clock, duration } from "./time.js";
import { LABELS, comingFalls, level, lowestOmega } from "./verdict.js";
import { counted, percent } from "./words.js";

function studyLinks({ studies, study }) {
  if (studies.length < 2 && study) return [];
  return studies.map(({ name, unacknowledged: count }) =>
    html("a", { href: `?${new URLSearchParams({ study: name })}`, "aria-current": name === study && "page" },
      name, count > 0 && html("strong", {}, ` (${counted(count, "alarm")})`)));
}

function modelText({ latest, model, timezone }) {
  const trained = model ? `, trained ${duration(model.age_seconds)} ago for ${model.operating_day}` : "";
  return `Times are those of ${timezone}. Model version: ${latest.version ?? "none"}${trained}.`;
}

// The live Ω and its coming fall, in a few words.
function summary(view, verdict) {
  const omega = view?.latest && !verdict.isOld ? lowestOmega(view.latest) : undefined;
  if (omega === undefined) return "";
  const fall = comingFalls(view.latest, view.settings).at(-1);
  const later = fall && `, ${level(lowestOmega(fall), view.settings)} at ${clock(fall.for_time, view.timezone)}`;
  return `${percent(omega)}${later ?? ""}`;
}

export function showHeader(view, verdict) {
  const { state, banner, detail } = verdict;
  update(byId("study"), view?.study);
  update(byId("studies"), view && studyLinks(view));
  update(byId("model"), view?.latest && modelText(view));
  byId("tabs").hidden = !view?.study;
  byId("status").dataset.state = byId("banner").dataset.state = state;
  update(byId("state"), LABELS[state]);
  update(byId("summary"), summary(view, verdict));
  // A screen reader announces the banner's text, but not the detail, which counts the seconds.
  byId("banner").classList.toggle("shown", Boolean(banner));
  update(byId("banner-text"), banner);
  update(byId("banner-detail"), detail);

  const alarms = unacknowledged(view).length;
  const title = [
    alarms && counted(alarms, "ALARM").toUpperCase(),
    `${LABELS[state]} ${summary(view, verdict)}`.trim(),
    view?.study,
    "gridmargin",
  ].filter(Boolean).join(" · ");
  if (document.title !== title) document.title = title;
}
