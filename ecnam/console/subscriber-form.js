// A subscriber's settings as form controls.

import { h } from "./dom.js";
import { valueAt } from "./subscriber-edit.js";

const MODES = { off: "Off", temporary: "Temporary: call by call", permanent: "Permanent" };
const DEFAULTS = { "not-restricted": "Shown", restricted: "Withheld" };

// Each kind of control takes a value, and returns its element and a way to read it back.
const toggle = (title, hint) => (value) => {
  const input = h("input", { type: "checkbox", checked: value });
  return [h("label.toggle", input, h("span", title, h("small", hint))), () => input.checked];
};

const select = (title, options) => (value) => {
  const option = ([key, text]) => h("option", { value: key, selected: key === value }, text);
  const input = h("select", Object.entries(options).map(option));
  return [h("label", title, input), () => input.value];
};

const optional = (title, label, attributes) => (value) => {
  const input = h("input", { value, placeholder: "Default", ...attributes });
  return [h(label, title, input), () => input.value.trim() || null];
};

// The API takes digits in a string as a score.
const threshold = (title) =>
  optional(title, "label.third", { pattern: "[1-9][0-9]?|100|never", title: "A score from 1 to 100, or never" });

const lines = (title) => (value) => {
  const input = h("textarea", { rows: 3, spellcheck: "false" }, value.join("\n"));
  return [h("label", title, input), () => input.value.split("\n").map((s) => s.trim()).filter(Boolean)];
};

const GROUPS = {
  "Incoming calls": {
    ecnam: toggle("Calling name (eCNAM)", "Names and spam labels"),
    "oip.active": toggle("Caller's identity (OIP)", "The number is presented"),
    "oip.override": toggle("Override callers' privacy", "For the police and the like"),
    acr: toggle("Reject anonymous calls (ACR)", "They get 433"),
    "mcid.mode": select("Malicious call tracing (MCID)", MODES),
  },
  "Own privacy when calling (OIR)": {
    "oir.mode": select("OIR mode", MODES),
    "oir.default": select("OIR default, in temporary mode", DEFAULTS),
    "oir.restriction": select("What is withheld", { id: "The identity", header: "All private headers" }),
  },
  "Own privacy when answering (TIR)": {
    "tir.mode": select("TIR mode", MODES),
    "tir.default": select("TIR default, in temporary mode", DEFAULTS),
  },
  "Spam: a score from 1 to 100, or never": {
    "spam.label_at": threshold("Label at"),
    "spam.divert_at": threshold("Divert at"),
    "spam.block_at": threshold("Block at"),
    "spam.divert_to": optional("Divert to", "label", { spellcheck: "false" }),
  },
  "Outgoing calls": {
    "tip.active": toggle("Called party's identity (TIP)", "Who answered is presented"),
    "tip.override": toggle("Override called parties' privacy", "For the police and the like"),
    no_screening: toggle("No screening", "The subscriber's From is not checked"),
  },
  "Other identities": { aliases: lines("Aliases, one number or SIP URI a line") },
};

/** Return the fieldsets, and a function that gives what the operator changed, by dotted field. */
export function subscriberControls(settings) {
  const readers = [];
  const control = ([field, make]) => {
    const [element, read] = make(valueAt(settings, field));
    readers.push({ field, read, shown: JSON.stringify(read()) });
    return element;
  };
  const fieldsets = Object.entries(GROUPS).map(([title, fields]) =>
    h("fieldset", h("legend", title), h("div.controls", Object.entries(fields).map(control))),
  );
  const isChanged = ({ read, shown }) => JSON.stringify(read()) !== shown;
  const changes = () => Object.fromEntries(readers.filter(isChanged).map((r) => [r.field, r.read()]));
  return { fieldsets, changes };
}
