// The view that looks one caller up.

import { path, request } from "./api.js";
import { besidePhone, decisionView, notesCard } from "./decision.js";
import { byId, fill } from "./dom.js";
import { telephone } from "./format.js";
import { answerForm, empty } from "./parts.js";
import { ringingPhone, silentPhone } from "./phone.js";
import { linesOf, readFrom, writeInvite } from "./sip.js";

async function forAnyone({ number, verstat, privacy }) {
  const query = new URLSearchParams(Object.entries({ verstat, privacy }).filter(([, value]) => value));
  return decisionView(await request("GET", `${path`/v1/lookup/${number}`}?${query}`));
}

/**
 * /v1/lookup would count this as a call, and a few tries would make the caller look like a dialler.
 * A dry run counts nothing, and applies all of the callee's settings.
 */
async function forCallee(call) {
  const answer = await request("POST", "/v1/explain", { body: writeInvite(call) });
  const notes = notesCard("Services", answer.reasons);
  if (answer.decision) return decisionView(answer.decision, notes);
  if (answer.action === "answer") {
    const status = linesOf(answer.message)[0].replace("SIP/2.0 ", "");
    // After a redirect with no name in it, the screen is up to the border controller.
    if (status.startsWith("3")) return notesCard(`Redirected: ${status}`, answer.reasons);
    return besidePhone(silentPhone("Refused", status), notes);
  }
  const { name, user = "" } = readFrom(answer.message);
  return besidePhone(ringingPhone(name ?? telephone(user), [name && telephone(user)]), notes);
}

answerForm(byId("lookup-form"), byId("lookup-result"), (fields) => {
  const call = { ...fields, number: fields.number.trim(), callee: fields.callee.trim() };
  return call.callee ? forCallee(call) : forAnyone(call);
});

fill(
  byId("lookup-result"),
  empty("Enter a caller's number", "Add a callee to apply that subscriber's settings and lists."),
);
