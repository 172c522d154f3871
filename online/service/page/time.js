// Times in words, always on the study's clock and never on the browser's.
// A time is a text in ISO 8601, or milliseconds since 1970.

export const MINUTE = 60_000;
export const INTERVAL = 15 * MINUTE;
export const HOUR = 60 * MINUTE;

const FORMATS = {
  clock: ["en-GB", { timeStyle: "short" }],
  date: ["sv-SE", { dateStyle: "short" }], // Swedish writes a date as ISO 8601 does
  offset: ["en-GB", { timeZoneName: "longOffset" }],
};
const formatters = new Map(); // they are slow to make, and the page runs for months

function formatter(kind, timeZone) {
  const key = `${kind} ${timeZone}`;
  const [locale, options] = FORMATS[kind];
  if (!formatters.has(key)) formatters.set(key, new Intl.DateTimeFormat(locale, { ...options, timeZone }));
  return formatters.get(key);
}

export const milliseconds = (time) => new Date(time).getTime();
export const dateOf = (time, zone) => formatter("date", zone).format(new Date(time));
export const plainClock = (time, zone) => formatter("clock", zone).format(new Date(time));

// When the clocks go back, a time of day comes twice. It is then given with its offset from UTC.
export function clock(time, zone) {
  const text = plainClock(time, zone);
  if (![-HOUR, HOUR].some((step) => plainClock(milliseconds(time) + step, zone) === text)) return text;
  const { value } = formatter("offset", zone).formatToParts(new Date(time)).at(-1);
  return `${text} (${value.replace("GMT", "UTC")})`;
}

export const dateAndClock = (time, zone) => `${dateOf(time, zone)} ${clock(time, zone)}`;

// The date is left out if it is that of `reference`.
export function moment(time, reference, zone) {
  return dateOf(time, zone) === dateOf(reference, zone) ? clock(time, zone) : dateAndClock(time, zone);
}

export function duration(seconds) {
  if (seconds < 120) return `${Math.max(0, Math.round(seconds))} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}
