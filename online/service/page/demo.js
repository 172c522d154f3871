// The buttons that pause the demo, and step through its day.

import { request } from "./api.js";
import { button, byId, html, update } from "./dom.js";
import { dateAndClock } from "./time.js";

export function showDemo(view, refresh) {
  const control = (label, name) =>
    button(label, () => request(`v1/wall/demo/${name}`, {}, { method: "POST" }).then(refresh, refresh));
  const isDemo = Boolean(view?.settings.demo && view.latest);
  byId("demo").hidden = !isDemo;
  update(byId("demo"), isDemo && [
    html("p", {},
      html("strong", {}, "DEMO: a simulated day, not a real grid. "),
      `${view.paused ? "Paused" : "Playing"} at ${dateAndClock(view.latest.time, view.timezone)}.`),
    view.paused ? control("Play", "play") : control("Pause", "pause"),
    control("Step back", "back"),
    control("Step forward", "forward"),
  ]);
}
