// Asks the service for the live view every second, and joins the parts of the page.

import { showAlarms, startAlarms, unacknowledged } from "./alarms.js";
import { AnswerPanels } from "./answer.js";
import { request, storedToken } from "./api.js";
import { showDemo } from "./demo.js";
import { byId } from "./dom.js";
import { showHeader } from "./header.js";
import { LookBack } from "./look-back.js";
import { Outlook } from "./outlook.js";
import { showSignIn, startSignIn } from "./sign-in.js";
import { sound, startSound } from "./sound.js";
import { showTab, startTabs } from "./tabs.js";
import { INTERVAL, MINUTE } from "./time.js";
import { liveVerdict, offlineVerdict, tokenVerdict } from "./verdict.js";
import { WhatIf } from "./what-if.js";

const POLL_MS = 1000;
const PATIENCE_MS = 3000; // the service waits one second for advice, and two for a lost database
const GIVE_UP_MS = 15_000;

const wanted = { study: new URLSearchParams(location.search).get("study") ?? "" };
let view = null; // the last that the service gave
let lastContact = Date.now();
let polls = 0;
let timer;

const actions = {
  // A point of the day's curve is drawn at the time that it forecasts, one interval after its state.
  lookBack: (time) => lookBack.open(Math.round(time / MINUTE) * MINUTE - INTERVAL),
  whatIf: (base, changes) => whatIf.open(base, changes),
};
const live = new AnswerPanels(byId("live"), actions);
const lookBack = new LookBack(() => view.study, actions);
const whatIf = new WhatIf();
const outlook = new Outlook();

function show(verdict) {
  showHeader(view, verdict);
  showSignIn(verdict.state);
  showAlarms(view);
  showDemo(view, poll);
  if (!view?.study) showTab("live");
  live.show(view, verdict);
  whatIf.follow(view);
  sound(unacknowledged(view).length > 0 || ["offline", "refused"].includes(verdict.state));
}

const showOffline = () => show(offlineVerdict((Date.now() - lastContact) / 1000));

// A slow answer is still awaited, but the page stops calling the last one live.
function awaitAnswer(milliseconds) {
  clearTimeout(timer);
  timer = setTimeout(() => {
    awaitAnswer(POLL_MS);
    showOffline();
  }, milliseconds);
}

// It may be called at any time, to refresh the page at once. Only the last call's answer counts.
async function poll() {
  const number = ++polls;
  awaitAnswer(PATIENCE_MS);
  const answer = await request("v1/wall", wanted, { timeout: GIVE_UP_MS }).catch((error) => error);
  if (number !== polls) return;
  clearTimeout(timer);
  timer = setTimeout(poll, POLL_MS);
  try {
    if (answer instanceof Error && answer.status !== 401) return showOffline();
    [view, lastContact] = [answer instanceof Error ? null : answer, Date.now()];
    show(view ? liveVerdict(view) : tokenVerdict(Boolean(storedToken())));
  } catch (error) {
    // An answer that cannot be shown, as from a later release, must not leave the last one standing.
    view = null;
    show({ state: "withheld", banner: "This page cannot show the service's answer. Reload it." });
    throw error;
  }
}

startSignIn(poll);
startSound();
startAlarms(poll);
startTabs({
  past: () => lookBack.open(view.latest?.time ?? 1000 * view.clock),
  "what-if": () => whatIf.resume(),
  outlook: () => outlook.open(view),
});
poll();
