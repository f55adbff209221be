// What the page has seen of /metrics. The server keeps no history, so this begins when it opens.

export const PLOT_MS = 300_000;
export const POINT_MS = 20_000; // Each point of the plot covers this much time.
const RECENT_MS = 60_000;
const MAX_KEPT = 300; // However often the operator makes it refresh.

export class History {
  #readings = [];
  /** { time, percentiles }, where `percentiles` maps a series' id to [p50, p95, p99] or null. */
  points = [];

  get latest() {
    return this.#readings.at(-1)?.samples;
  }

  get sources() {
    return this.latest.valuesOf("source_queries_total", "source");
  }

  /** What can be plotted, as [id, title, histogram, labels]. */
  get series() {
    return [
      ["lookup", "Lookups", "lookup_duration_seconds"],
      ["invite", "INVITE delay", "invite_delay_seconds"],
      ...this.sources.map((source) => [`source ${source}`, source, "source_duration_seconds", { source }]),
    ];
  }

  add(samples, time) {
    if (this.latest && !samples.since(this.latest)) this.#readings = [];
    this.#readings = keep([...this.#readings, { samples, time }], time - RECENT_MS);
    const risen = this.recent(POINT_MS)?.samples;
    const percentiles = new Map(this.series.map(([id, , ...of]) => [id, risen?.percentiles(...of)]));
    this.points = keep([...this.points, { time, percentiles }], time - PLOT_MS);
  }

  /** Return { samples, seconds } for up to `span`, or null while there is one reading alone. */
  recent(span = RECENT_MS) {
    const last = this.#readings.at(-1);
    const first = this.#readings.find(({ time }) => last.time - time <= span);
    const samples = first !== last && last.samples.since(first.samples);
    return samples ? { samples, seconds: (last.time - first.time) / 1000 } : null;
  }
}

const keep = (items, from) => items.filter(({ time }) => time >= from).slice(-MAX_KEPT);
