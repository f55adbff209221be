// How an edit becomes a PUT. That replaces everything, so the edit is laid over what is in force.

const RESTRICTIONS = { oir: "calls", tir: "answers" };
const NO_SPAM_CHOICES = { label_at: null, divert_at: null, block_at: null, divert_to: null };

/** GET leaves out two fields when they say nothing. Left out of a PUT, they would follow the defaults. */
export const complete = (settings) => ({ spam: NO_SPAM_CHOICES, no_screening: false, ...settings });

export const valueAt = (settings, field) => field.split(".").reduce((value, key) => value[key], settings);

/** `changes` maps dotted fields to values. Of the aliases, only those added or removed are changes. */
export function applyChanges(settings, { aliases, ...changes }, aliasesShown) {
  const changed = structuredClone(settings);
  for (const [field, value] of Object.entries(changes)) {
    const [service, key] = field.split(".");
    if (key) changed[service][key] = value;
    else changed[service] = value;
  }
  if (aliases) {
    const addedElsewhere = settings.aliases.filter((alias) => !aliasesShown.includes(alias));
    const kept = aliases.filter((alias) => settings.aliases.includes(alias) || !aliasesShown.includes(alias));
    changed.aliases = [...kept, ...addedElsewhere];
  }
  return changed;
}

/**
 * Outside temporary mode, GET does not show a restriction that the user chose on their handset,
 * and a PUT that names the default would erase it. Return the settings without such defaults.
 */
export function sparingChoices(settings) {
  const spared = structuredClone(settings);
  for (const service of Object.keys(RESTRICTIONS)) {
    const { mode, default: byDefault } = spared[service];
    if (mode !== "temporary" && byDefault === "not-restricted") delete spared[service].default;
  }
  return spared;
}

function strictness({ mode, default: byDefault }) {
  return { off: 0, temporary: byDefault === "restricted" ? 2 : 1, permanent: 3 }[mode];
}

/** Return a sentence for each way in which an identity that is hidden now could be shown. */
export function privacyLifted(before, after) {
  const lifted = [];
  for (const [service, acts] of Object.entries(RESTRICTIONS)) {
    const now = strictness(after[service]);
    const effect = ["cannot be", "will by default no longer be", "will no longer always be"][now];
    if (now < strictness(before[service])) {
      lifted.push(`${service.toUpperCase()}: the identity ${effect} withheld when the subscriber ${acts}.`);
    }
  }
  if (before.oir.restriction === "header" && after.oir.restriction !== "header") {
    lifted.push("OIR: only the identity will be withheld, and no longer the other private headers.");
  }
  for (const [service, whose] of [["oip", "callers"], ["tip", "called parties"]]) {
    const sees = (settings) => settings[service].active && settings[service].override;
    if (sees(after) && !sees(before)) lifted.push(`This subscriber will see ${whose} who asked for privacy.`);
  }
  const hides = (settings, least) => Object.keys(RESTRICTIONS).map((s) => strictness(settings[s]) >= least);
  const only = (one, other) => one.aliases.filter((alias) => !other.aliases.includes(alias));
  if (hides(before, 2).includes(true)) {
    lifted.push(...only(before, after).map((alias) => `${alias} will lose this subscriber's privacy.`));
  }
  if (hides(after, 3).includes(false)) {
    const replaced = (alias) => `${alias} will have these settings in place of any privacy of its own.`;
    lifted.push(...only(after, before).map(replaced));
  }
  return lifted;
}
