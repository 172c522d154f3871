// Figures and limits in an operator's words.

// Figures are rounded down, so that one which is just below its limit never seems to reach it.
// The small term keeps binary rounding from turning 0.29 into 0.28.
const roundedDown = (value, steps) => Math.floor(value * steps + 1e-9) / steps;

export const percent = (chance) => `${Math.min(99.9, roundedDown(100 * chance, 10)).toFixed(1)}%`;
export const margin = (value) => roundedDown(value, 100).toFixed(2);
export const roundPercent = (share) => `${+(100 * share).toFixed(2)}%`; // for a setting, or an axis
export const megawatts = (mw) => `${Math.round(mw).toLocaleString("en-GB")}\u00a0MW`;
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

const LIMITS = {
  thermal: (branch) => `the rating of branch ${branch}`,
  voltage: (bus) => `the voltage limit at ${bus}`,
  collapse: (bus) => `voltage collapse at ${bus}`,
  active: (side) =>
    side === "sink" ? "the minimum output of the receiving side's units" : "the maximum output of the sending side's units",
  unsolved: () => "the lack of a power-flow solution",
  unfinished: () => "the end of the search, which found no limit",
};

// It follows the words "limited by".
export function limit({ kind, element, contingency }) {
  const text = LIMITS[kind]?.(element) ?? [kind, element].filter(Boolean).join(" at ");
  return contingency ? `${text}, after the loss of ${contingency}` : text;
}

const SOURCES = { wind: "the wind", solar: "solar power", load: "the load", meters: "the meters" };

export function uncertainty(sources) {
  const [source, share] = Object.entries(sources)[0] ?? [];
  return share ? `${Math.round(100 * share)}% of its uncertainty comes from ${SOURCES[source] ?? source}.` : "";
}
