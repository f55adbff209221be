// The table of sources: their traffic from /metrics, and their state from /v1/sources.

import { h } from "./dom.js";
import { count, duration, moment, share } from "./format.js";
import { badge, bar, empty, table } from "./parts.js";

const FAILING_SHARE = 0.2;
const COLUMNS = [
  ...["Source.lead", "State"],
  ...["Queries", "Hits", "Failed", "Cached", "p50", "p95", "p99"].map((title) => `${title}.number`),
  ...["Sent today", "Last failure.wide"],
];

/** Return one source's figures and state. `health` is missing without the scope admin. */
export function readSource(source, samples, health, deadline) {
  const queries = samples.sum("source_queries_total", { source });
  const ended = (status) => samples.sum("source_queries_total", { source, status });
  const failed = ended("error") + ended("timeout");
  const reads = samples.sum("cache_requests_total", { source });
  const cached = reads - samples.sum("cache_requests_total", { source, result: "miss" });
  const refusals = (labels) => samples.sum("source_refusals_total", { source, ...labels });
  const refused = refusals({}) - refusals({ reason: "not_served" });
  const times = samples.percentiles("source_duration_seconds", { source }) ?? [null, null, null];
  const late = times.map((seconds) => deadline > 0 && seconds > deadline);
  const [state, tone] = stateOf(health, { queries, failed, refused, slow: late[1] });
  const hits = ended("hit");
  return { name: source, health, state, tone, queries, hits, failed, refused, reads, cached, times, late };
}

export function sourceTable(sources) {
  if (!sources.length) return empty("No source is configured", "Every caller is shown without a name.");
  return table(COLUMNS, sources.map(sourceRow));
}

function sourceRow({ name, health, state, tone, queries, hits, failed, reads, cached, times, late }) {
  return [
    [h("strong", name), health && h("small", `${health.type} · tier ${health.tier}`)],
    badge(state, tone),
    count(queries),
    share(hits, queries),
    share(failed, queries),
    share(cached, reads),
    ...times.map((seconds, at) => h(late[at] ? "span.late" : "span", duration(seconds))),
    spending(health),
    health?.last_failure ? [health.last_failure, h("small", moment(health.last_failure_at))] : null,
  ];
}

function stateOf(health, { queries, failed, refused, slow }) {
  if (health?.breaker === "open") return ["Breaker open", "bad"];
  if (health?.breaker === "half_open") return ["Breaker on trial", "warn"];
  if (health?.paused_s > 0) return [`Paused for ${Math.ceil(health.paused_s)} s`, "warn"];
  if (health?.budget_limit && health.budget_spent >= health.budget_limit) return ["Budget spent", "bad"];
  if (failed && failed >= FAILING_SHARE * queries) return ["Failing", "bad"];
  if (slow) return ["Slow", "warn"];
  if (refused) return ["Held back", "warn"];
  if (failed) return ["Some failures", "warn"];
  return queries ? ["Healthy", "good"] : ["Idle", "plain"];
}

function spending(health) {
  if (!health?.budget_limit) return health?.budget_spent ? count(health.budget_spent) : "–";
  const { budget_spent: spent, budget_limit: limit } = health;
  return [`${count(spent)} of ${count(limit)}`, bar(spent / limit, spent >= 0.9 * limit ? "bad" : "good")];
}
