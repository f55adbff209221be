// The API key: where it is kept, and the dialog that asks for it.

import { byId } from "./dom.js";

const STORED_AS = "ecnam.key";
const dialog = byId("key-dialog");
const form = dialog.querySelector("form");

/** Fires "change" when a key is entered. */
export const keyEvents = new EventTarget();

export const currentKey = () => sessionStorage.getItem(STORED_AS);

/** Resolve to whether a key was entered. Requests that wait at the same time share one dialog. */
export function askForKey(reason = "Enter one of the keys in the server's http.keys.") {
  if (!dialog.open) {
    byId("key-reason").textContent = reason;
    byId("key-forget").hidden = currentKey() === null;
    dialog.returnValue = "";
    dialog.showModal();
  }
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "entered"), { once: true });
  });
}

export function dropKey() {
  sessionStorage.removeItem(STORED_AS);
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem(STORED_AS, form.elements.key.value.trim());
  dialog.close("entered");
});
dialog.addEventListener("close", () => {
  form.reset();
  if (dialog.returnValue === "entered") keyEvents.dispatchEvent(new Event("change"));
});
byId("key-button").addEventListener("click", () => askForKey());
byId("key-cancel").addEventListener("click", () => dialog.close());
byId("key-forget").addEventListener("click", () => {
  dropKey();
  location.reload(); // Whatever the key opened leaves the screen with it.
});
