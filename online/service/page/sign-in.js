// Takes the token from the form, or from the address of a wall display that has no keyboard.

import { storeToken } from "./api.js";
import { byId } from "./dom.js";

const MARK = "#token=";

function takeTokenFromAddress() {
  if (!location.hash.startsWith(MARK)) return;
  const written = location.hash.slice(MARK.length);
  history.replaceState(null, "", location.pathname + location.search);
  // Unlike decodeURIComponent, this leaves a % that begins no escape as it is.
  storeToken(new URLSearchParams(`token=${written.replace(/[+&]/g, encodeURIComponent)}`).get("token"));
}

export function startSignIn(onToken) {
  takeTokenFromAddress();
  addEventListener("hashchange", takeTokenFromAddress);
  byId("sign-in").addEventListener("submit", (event) => {
    event.preventDefault();
    storeToken(byId("token").value);
    onToken();
  });
}

// A refused token stays in the field, so that it can be corrected.
export function showSignIn(state) {
  byId("sign-in").hidden = state !== "locked" && state !== "refused";
  byId("token").ariaInvalid = String(state === "refused");
  if (byId("sign-in").hidden && state !== "offline") byId("token").value = "";
}
