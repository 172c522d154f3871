// Shows one view at a time: live, past, what-if or outlook. The header stays live above all of them.

import { byId } from "./dom.js";

const tabs = [...byId("tabs").children];

export function showTab(name) {
  for (const tab of tabs) {
    tab.ariaPressed = String(tab.value === name);
    byId(tab.value).hidden = tab.value !== name;
  }
}

// openers: by view, what to do when its button is pressed.
export function startTabs(openers) {
  for (const tab of tabs) {
    tab.addEventListener("click", () => {
      showTab(tab.value);
      openers[tab.value]?.();
    });
  }
}
