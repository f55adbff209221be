// Figures and numbers as people read them.

const NOTHING = "–";

export const count = (value) => Math.round(value).toLocaleString("en");

export function duration(seconds) {
  if (seconds == null) return NOTHING;
  if (seconds < 0.0001) return "<0.1 ms";
  if (seconds < 0.00995) return `${Number((seconds * 1000).toFixed(1))} ms`;
  return seconds < 0.9995 ? `${Math.round(seconds * 1000)} ms` : `${Number(seconds.toFixed(1))} s`;
}

export function share(part, whole) {
  if (!whole) return NOTHING;
  const percent = (100 * part) / whole;
  if (part && percent < 0.1) return "<0.1%";
  return `${Number(percent.toFixed(percent < 10 || percent > 99 ? 1 : 0))}%`;
}

export const timeOfDay = (time) => new Date(time).toLocaleTimeString("en-GB");

/** The time, with the date unless that is today. */
export function moment(time) {
  const date = new Date(time);
  if (date.toDateString() === new Date().toDateString()) return timeOfDay(time);
  return `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} ${timeOfDay(time)}`;
}

/** Only North American numbers are grouped: theirs is the one plan with a single pattern. */
export const telephone = (number) => number.replace(/^\+1(\d{3})(\d{3})(\d{4})$/, "+1 $1 $2 $3");

export const words = (code) => code.replaceAll("_", " ");
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
