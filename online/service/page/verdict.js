// What the page says of an answer, and of the link to the service.
// A verdict is {state, banner, detail, isOld}. Only its `detail` changes as the seconds pass.

import { html } from "./dom.js";
import { dateAndClock, duration, milliseconds } from "./time.js";
import { percent } from "./words.js";

export const LABELS = {
  secure: "✓ SECURE",
  unverified: "? UNVERIFIED",
  doubtful: "▲ DOUBTFUL",
  insecure: "✕ INSECURE",
  withheld: "⊘ NO ANSWER",
  late: "■ NOT LIVE",
  stale: "■ NO DATA",
  offline: "■ NO CONNECTION",
  waiting: "… WAITING",
  locked: "⊘ TOKEN NEEDED",
  refused: "⊘ TOKEN REFUSED",
  unknown: "⊘ NO SUCH STUDY",
};

// The lowest sub-model's Ω of an answer or a horizon. It is undefined where there is none.
export const lowestOmega = ({ omega }) => Object.values(omega).sort((a, b) => a - b)[0];

export function mostAtRisk({ margins }) {
  return Object.keys(margins).sort((a, b) => margins[a].p_secure - margins[b].p_secure)[0];
}

export function level(chance, settings, isTrusted = true) {
  if (chance === undefined) return "withheld";
  if (chance < settings.insecure_below) return "insecure";
  if (chance < settings.secure_from) return "doubtful";
  return isTrusted ? "secure" : "unverified";
}

// A chance with the sign and the colour of its level.
export function chanceMark(chance, settings, isTrusted) {
  const state = level(chance, settings, isTrusted);
  const text = chance === undefined ? "none" : percent(chance);
  return html("span", { class: "chance", "data-state": state }, `${LABELS[state][0]} ${text}`);
}

// Of the horizons after the first: the first at which Ω falls to a worse level, and the lowest.
export function comingFalls({ horizons }, settings) {
  const rank = (horizon) => ["secure", "doubtful", "insecure"].indexOf(level(lowestOmega(horizon), settings));
  const worse = horizons.filter((horizon) => rank(horizon) > rank(horizons[0]));
  const [lowest] = [...worse].sort((a, b) => lowestOmega(a) - lowestOmega(b));
  return worse.length ? [...new Set([worse[0], lowest])] : [];
}

export function liveVerdict(view) {
  const { latest, settings, timezone, refusal } = view;
  if (!view.study && view.studies.length) {
    return { state: "unknown", banner: "There is no study of that name. Choose one of those above." };
  }
  if (!view.study) return { state: "waiting", banner: "No model has been trained yet. Run gridmargin retrain." };
  if (!latest) return { state: "waiting", banner: "No measurements yet. Send them to POST /v1/feed." };

  const measured = dateAndClock(latest.time, timezone);
  const omega = lowestOmega(latest);
  if (settings.demo) return { state: level(omega, settings, latest.trusted) };
  if (view.silent_seconds > settings.stale_after) {
    const detail = `Nothing new for ${duration(view.silent_seconds)}.`;
    return { state: "stale", isOld: true, banner: `DATA HAS STOPPED: the last state is that of ${measured}.`, detail };
  }
  const refused = refusal ? `A LATER STATE WAS REFUSED: ${refusal}` : "";
  if (!view.live && !view.ahead) {
    const detail = `They are ${duration(view.clock - milliseconds(latest.time) / 1000)} old. ${refused}`;
    return { state: "late", isOld: true, banner: `NOT LIVE: these measurements are of ${measured}.`, detail };
  }
  const ahead = view.ahead ? `AHEAD OF THE CLOCK: these measurements are stamped ${measured}. ` : "";
  return { state: level(omega, settings, latest.trusted && view.live && !refusal), banner: ahead + refused };
}

export function offlineVerdict(silentSeconds) {
  const banner = "CONNECTION LOST: the service does not answer, so nothing on this page is live.";
  return { state: "offline", isOld: true, banner, detail: `No answer for ${duration(silentSeconds)}.` };
}

export function tokenVerdict(hasToken) {
  return hasToken
    ? { state: "refused", banner: "The service refused that token. Check it, and try again." }
    : { state: "locked", banner: "This service needs its token." };
}
