// Reads Prometheus's text format, and works out what PromQL would.

const SAMPLE = /^ecnam_(\w+)(?:\{(.*)\})? (\S+)/;
const LABEL = /(\w+)="((?:[^"\\]|\\.)*)"/g;
const COUNTS_UP = /_(total|bucket|count)$/;

/** The value of each series at one time, or by how much each rose. Names lack `ecnam_`. */
export class Samples {
  /** `series` maps a series' own text to { name, labels, value }. */
  constructor(series) {
    this.series = series;
  }

  static parse(text) {
    const series = new Map();
    for (const line of text.split("\n")) {
      const [, name, labelText = "", value] = SAMPLE.exec(line) ?? [];
      if (!name || name.endsWith("_created")) continue;
      const labels = Object.fromEntries([...labelText.matchAll(LABEL)].map((pair) => pair.slice(1)));
      series.set(`${name} ${labelText}`, { name, labels, value: toNumber(value) });
    }
    return new Samples(series);
  }

  /** Return how far the counters rose, or null if one fell: then the server has restarted. */
  since(earlier) {
    const risen = new Map();
    for (const [id, sample] of this.series) {
      if (!COUNTS_UP.test(sample.name)) continue;
      const value = sample.value - (earlier.series.get(id)?.value ?? 0);
      if (value < 0) return null;
      risen.set(id, { ...sample, value });
    }
    return new Samples(risen);
  }

  matching(name, labels = {}) {
    const fits = (sample) => Object.keys(labels).every((key) => sample.labels[key] === labels[key]);
    return [...this.series.values()].filter((sample) => sample.name === name && fits(sample));
  }

  sum(name, labels) {
    return this.matching(name, labels).reduce((total, sample) => total + sample.value, 0);
  }

  valuesOf(name, label) {
    return [...new Set(this.matching(name).map((sample) => sample.labels[label]))];
  }

  /** Return p50, p95 and p99 in seconds, or null if nothing was observed. */
  percentiles(histogram, labels) {
    const counts = new Map();
    for (const sample of this.matching(`${histogram}_bucket`, labels)) {
      const bound = toNumber(sample.labels.le);
      counts.set(bound, (counts.get(bound) ?? 0) + sample.value);
    }
    const buckets = [...counts].sort(([a], [b]) => a - b);
    return buckets.at(-1)?.[1] ? [0.5, 0.95, 0.99].map((q) => quantile(q, buckets)) : null;
  }
}

const toNumber = (text) => (text === "+Inf" ? Infinity : Number(text));

/** As histogram_quantile: a straight line within the bucket, and no more than the last bound. */
function quantile(q, buckets) {
  const rank = q * buckets.at(-1)[1];
  const at = buckets.findIndex(([, count]) => count >= rank);
  const [low, below] = buckets[at - 1] ?? [0, 0];
  const [high, upTo] = buckets[at];
  return high === Infinity ? low : low + ((high - low) * (rank - below)) / (upTo - below);
}
