// Shows the view that the address names, and whether the server answers.

import { serverEvents } from "./api.js";
import { showCalls } from "./calls.js";
import { byId } from "./dom.js";
import "./explain.js";
import { moment } from "./format.js";
import "./lookup.js";
import { showOverview } from "./overview.js";
import "./subscribers.js";

const ON_SHOW = { "#overview": showOverview, "#calls": showCalls };
const links = [...document.querySelectorAll("nav a")];

function route() {
  const current = links.find((link) => link.hash === location.hash) ?? links[0];
  for (const link of links) {
    byId(`view-${link.hash.slice(1)}`).hidden = link !== current;
    link.ariaCurrent = link === current ? "page" : null;
  }
  document.title = `${current.textContent} · ecnam`;
  ON_SHOW[current.hash]?.();
}

let lastHeard = null;

function showConnection(isUp) {
  if (isUp) lastHeard = Date.now();
  if (document.body.dataset.server === (isUp ? "up" : "down")) return;
  document.body.dataset.server = isUp ? "up" : "down";
  byId("connection").textContent = isUp ? "Live" : "Offline";
  const age = lastHeard ? ` What you see is from ${moment(lastHeard)} or before.` : "";
  byId("down").textContent = isUp ? "" : `The server does not answer.${age} The console keeps trying.`;
  byId("down").hidden = isUp;
}

serverEvents.addEventListener("up", () => showConnection(true));
serverEvents.addEventListener("down", () => showConnection(false));
addEventListener("hashchange", () => {
  route();
  document.querySelector(".view:not([hidden]) h1").focus();
});
route();
