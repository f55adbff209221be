// What an operator on call should read first: what is wrong, the worst at the top.

import { h } from "./dom.js";
import { count, duration, share } from "./format.js";

const TROUBLE = ["bad", "warn"];

const finding = (tone, title, ...details) =>
  h(`li.notice.${tone}`, h("strong", title), " ", h("span", details.filter(Boolean).join(" · ")));

/** `sources` are those of `readSource`, `samples` the period's counts, and `latest` has the gauges. */
export function findings(sources, samples, latest, deadline) {
  const slowestFirst = sources.toSorted((a, b) => b.times[1] - a.times[1]);
  const troubled = TROUBLE.flatMap((tone) => slowestFirst.filter((source) => source.tone === tone));
  const fault = (total, title, what) => total > 0 && finding("bad", title, `${what}: ${count(total)}`);
  const found = [
    fault(samples.sum("sip_refused_total", { reason: "overloaded" }), "The server was overloaded", "Messages refused"),
    fault(samples.sum("lookups_shed_total"), "The server fell behind", "Lookups that asked no outside source"),
    fault(samples.sum("mcid_lost_total"), "MCID records were lost", "Records given up"),
    fault(latest.sum("mcid_spool_bytes"), "MCID records wait for the register", "Bytes in the spool"),
    ...troubled.map((source) => sourceFinding(source, deadline)),
  ].filter(Boolean);
  return found.length ? found : allWell(slowestFirst[0]);
}

function sourceFinding({ name, state, tone, queries, failed, refused, times: [, p95] }, deadline) {
  return finding(
    tone,
    `${name}: ${state.toLowerCase()}`,
    p95 !== null && `p95 ${duration(p95)} against a deadline of ${duration(deadline)}`,
    failed && `${share(failed, queries)} of queries failed`,
    refused && `${count(refused)} not sent`,
  );
}

// There is always a line, so that the page does not jump when trouble comes and goes.
function allWell(slowest) {
  if (slowest?.times[1] == null) return finding("plain", "No source was asked in this period");
  const detail = `The slowest is ${slowest.name}, with a p95 of ${duration(slowest.times[1])}`;
  return finding("good", "No source is in trouble", detail);
}
