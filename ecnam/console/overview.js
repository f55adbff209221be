// The first view: is anything slow, and what are phones showing?

import { request } from "./api.js";
import { latestCalls } from "./call-tables.js";
import { Chart } from "./chart.js";
import { byId, fill, h } from "./dom.js";
import { findings } from "./findings.js";
import { count, duration, share } from "./format.js";
import { History, POINT_MS } from "./history.js";
import { Samples } from "./metrics.js";
import { choice, showFailure } from "./parts.js";
import { poll } from "./poll.js";
import { readSource, sourceTable } from "./sources.js";

const history = new History();
const chart = new Chart(byId("chart"), byId("legend"));
const isShown = () => !byId("view-overview").hidden;
const get = (target) => request("GET", target, { polled: true });

let period = "recent";
let plotted = "lookup";
let offered = "";
let health = [];

function draw() {
  if (!history.latest) return;
  const recent = period === "recent" ? history.recent() : null;
  const samples = recent?.samples ?? history.latest;
  const deadline = history.latest.matching("lookup_deadline_seconds")[0]?.value ?? 0;
  const [version] = history.latest.valuesOf("build_info", "version");
  const when = recent ? `The last ${Math.round(recent.seconds)} s` : "Since the server started";
  byId("period-text").textContent = `${when} · version ${version}`;
  fill(byId("tiles"), tiles(samples, recent?.seconds));
  const healthOf = (source) => health.find(({ name }) => name === source);
  const sources = history.sources.map((name) => readSource(name, samples, healthOf(name), deadline));
  fill(byId("findings"), findings(sources, samples, history.latest, deadline));
  fill(byId("sources"), sourceTable(sources));
  drawChart(deadline);
}

function drawChart(deadline) {
  const { series } = history;
  const [id, title] = series.find(([other]) => other === plotted) ?? series[0];
  // Made anew only if the sources change, so that it keeps the keyboard's focus.
  if (offered !== String(series)) {
    offered = String(series);
    fill(byId("series"), choice("Plotted", series, id, (chosen) => ((plotted = chosen), draw())));
  }
  const points = history.points.map(({ time, percentiles }) => ({ time, values: percentiles.get(id) }));
  chart.show(title, points, deadline);
}

function tiles(samples, seconds) {
  const decisions = samples.sum("decisions_total");
  const outcomes = (outcome) => samples.sum("decisions_total", { outcome });
  const verdicts = samples.sum("risk_actions_total");
  const actions = (action) => samples.sum("risk_actions_total", { action });
  const lookups = samples.sum("lookup_duration_seconds_count");
  const misses = samples.sum("lookup_deadline_misses_total");
  const [p50, p95] = samples.percentiles("invite_delay_seconds") ?? [];
  const tile = (title, figure, detail) => h("div.card", h("dt", title), h("dd.figure", figure), h("dd", detail));
  return [
    tile("Decisions", count(decisions), seconds ? `${(decisions / seconds).toFixed(1)} a second` : "in all"),
    tile("Named", share(outcomes("named"), decisions), `${count(outcomes("unavailable"))} unavailable`),
    tile("Flagged", share(verdicts - actions("allow"), verdicts), `${count(actions("block"))} blocked`),
    tile("Deadline missed", share(misses, lookups), `${count(misses)} of ${count(lookups)} lookups`),
    tile("INVITE delay, p95", duration(p95), p50 == null ? "no SIP calls" : `median ${duration(p50)}`),
  ];
}

/** The banner tells of a server that is down, and what was last seen stays. */
const unlessDown = (place) => (error) => error.status === 0 || showFailure(byId(place), error);

// In every view, so that the plot has a past on return, and an outage is noticed.
const refreshMetrics = poll({
  load: () => get("/metrics"),
  show(text) {
    history.add(Samples.parse(text), Date.now());
    fill(byId("metrics-failure"));
    draw();
  },
  fail: unlessDown("metrics-failure"),
});

const refreshHealth = poll({
  load: () => get("/v1/sources"),
  show({ sources }) {
    health = sources;
    fill(byId("sources-failure"));
    draw();
  },
  fail(error) {
    if (error.status === 0) return;
    health = [];
    showFailure(byId("sources-failure"), new Error(`Breakers, budgets and failures are left out. ${error.message}`));
    draw();
  },
  wanted: isShown,
});

const refreshCalls = poll({
  load: () => get("/v1/analytics/recent?limit=7"),
  show: ({ calls }) => fill(byId("latest"), latestCalls(calls)),
  fail: unlessDown("latest"),
  wanted: isShown,
});

export function showOverview() {
  refreshHealth();
  refreshCalls();
}

const PERIODS = [["recent", "Last minute"], ["all", "Since start"]];
fill(byId("period"), choice("Period", PERIODS, period, (chosen) => ((period = chosen), draw())));
byId("chart-note").textContent = `Estimated from histogram buckets, over ${POINT_MS / 1000} s`;
refreshMetrics();
