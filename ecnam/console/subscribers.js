// The view that opens, saves and deletes one subscriber.

import { path, request, requestIfThere } from "./api.js";
import { byId, fill, h } from "./dom.js";
import { answerForm, confirmed, empty, failure, success } from "./parts.js";
import { applyChanges, complete, privacyLifted, sparingChoices } from "./subscriber-edit.js";
import { subscriberControls } from "./subscriber-form.js";

const place = byId("subscriber");
const routeOf = (identity) => path`/v1/subscribers/${identity}`;
const read = (identity) => requestIfThere("GET", routeOf(identity));
const put = async (identity, body) => complete(await request("PUT", routeOf(identity), { body }));

/** Return a handler that runs `work` once at a time, and shows what it returns, or its failure. */
function acting(outcome, work) {
  return async (event) => {
    event.preventDefault();
    if (outcome.ariaBusy) return;
    outcome.ariaBusy = "true";
    fill(outcome, await work().catch(failure));
    outcome.ariaBusy = null;
  };
}

/** Replace `old`, unless another subscriber has been opened meanwhile. */
function replace(old, next) {
  old.replaceWith(next);
  next.querySelector("button.primary").focus({ preventScroll: true });
}

function notProvisioned(identity, notice) {
  const outcome = h("div", notice);
  // An empty PUT is the one way to learn the defaults. A form filled by guess could undercut them.
  const provision = acting(outcome, async () => {
    const settings = (await read(identity)) ?? (await put(identity, {}));
    replace(panel, editor(identity, complete(settings)));
  });
  const panel = empty(
    `${identity} is not provisioned`,
    "The server's defaults apply to it.",
    h("button.primary", { type: "button", onclick: provision }, "Provision with the defaults"),
    outcome,
  );
  return panel;
}

function editor(identity, shown, notice) {
  const { fieldsets, changes } = subscriberControls(shown);
  const outcome = h("div", notice);

  async function save() {
    if (!Object.keys(changes()).length) return success("Nothing was changed, so nothing was saved.");
    const saved = await store(identity, changes(), shown);
    return saved && replace(form, editor(identity, saved, success("Saved. It applies to the next call.")));
  }

  async function remove() {
    const consequences = [
      "Their settings, aliases, own lists and handset choices are removed.",
      "The defaults will apply, so any privacy of their own ends.",
    ];
    if (!(await confirmed(`Delete ${identity}?`, consequences, "Delete"))) return;
    await request("DELETE", routeOf(identity));
    replace(form, notProvisioned(identity, success("Deleted.")));
  }

  const form = h(
    "form.card",
    { onsubmit: acting(outcome, save), autocomplete: "off" },
    h("header", h("h2", identity), h("span.hint", "The settings in force")),
    h("div.fieldsets", fieldsets),
    h(
      "div.padded.stack.ruled",
      outcome,
      h(
        "div.buttons",
        h("button.primary", "Save"),
        h("span.hint", "Saving provisions every value here, so it no longer follows the defaults."),
        h("button.trailing", { type: "button", onclick: acting(outcome, remove) }, "Delete"),
      ),
    ),
  );
  return form;
}

/** Return the settings now in force, or null if the operator thought better of it. */
async function store(identity, changes, shown) {
  let agreed = [];
  for (;;) {
    // Read last thing before the PUT: a handset or an import may have changed something meanwhile.
    const found = await read(identity);
    if (!found) throw new Error("This subscriber has been deleted meanwhile. Nothing was saved.");
    const wanted = applyChanges(complete(found), changes, shown.aliases);
    const lifted = privacyLifted(found, wanted);
    if (lifted.every((text) => agreed.includes(text))) {
      const saved = await put(identity, sparingChoices(wanted));
      const isAsWanted = ["oir", "tir"].every((s) => saved[s].default === wanted[s].default);
      return isAsWanted ? saved : put(identity, wanted);
    }
    if (!(await confirmed("This lifts privacy", lifted, "Lift and save"))) return null;
    agreed = lifted;
  }
}

answerForm(byId("subscriber-search"), place, async (fields) => {
  const identity = fields.identity.trim();
  const settings = await read(identity);
  return settings ? editor(identity, complete(settings)) : notProvisioned(identity);
});

fill(place, empty("Open a subscriber", "Anyone who is not provisioned has the server's defaults."));
