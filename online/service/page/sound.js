// The alarm's tone, which each browser switches on or off for itself.

import { byId } from "./dom.js";

const PITCH_HZ = 880;
const VOLUME = 0.2;
const TONE_SECONDS = 0.25;
const REPEAT_MS = 3000;

const choice = byId("sound");
let speaker = null;
let lastTone = -Infinity;

function connectSpeaker() {
  const context = new AudioContext();
  const oscillator = new OscillatorNode(context, { frequency: PITCH_HZ });
  const amplifier = new GainNode(context, { gain: 0 });
  oscillator.connect(amplifier).connect(context.destination);
  oscillator.start();
  return { context, gain: amplifier.gain };
}

function playTone() {
  const { context, gain } = (speaker ??= connectSpeaker());
  if (context.state === "suspended") context.resume();
  gain.setValueAtTime(VOLUME, context.currentTime);
  gain.setValueAtTime(0, context.currentTime + TONE_SECONDS);
  lastTone = Date.now();
}

export function startSound() {
  choice.checked = localStorage.getItem("sound") === "true";
  if (choice.checked) speaker = connectSpeaker();
  choice.addEventListener("change", () => {
    localStorage.setItem("sound", choice.checked);
    if (choice.checked) playTone(); // so that the volume can be set
  });
  // After a reload, a browser allows no sound until the page has been clicked.
  addEventListener("click", () => speaker?.context.resume());
}

export function sound(isAlarming) {
  if (choice.checked && isAlarming && Date.now() - lastTone >= REPEAT_MS) playTone();
  byId("sound-blocked").hidden = !choice.checked || speaker?.context.state === "running";
}
