// The latency plot. Its scale is logarithmic, since a cache hit and a timeout are 10,000 times apart.

import { fill, h, svg } from "./dom.js";
import { duration, timeOfDay } from "./format.js";
import { POINT_MS } from "./history.js";

const LINES = ["p50", "p95", "p99"];
const MARGIN = { top: 14, right: 20, bottom: 26, left: 62 };
const FLOOR_S = 0.0001;
const SHORTEST_SPAN_MS = 60_000;
const TICKS_MS = [15_000, 30_000, 60_000, 120_000, 300_000];
const TICK_ROOM_PX = 100;

export class Chart {
  #data = null;
  #pointerX = null;

  constructor(place, legend) {
    this.place = place;
    this.legend = legend;
    new ResizeObserver(() => this.#draw()).observe(place);
    place.addEventListener("pointermove", (event) => this.#pointAt(event.clientX));
    place.addEventListener("pointerleave", () => this.#pointAt(null));
  }

  /** A point is { time, values }, with [p50, p95, p99] or nothing. The deadline is in seconds. */
  show(title, points, deadline) {
    this.#data = { title, points, deadline };
    this.#draw();
  }

  #pointAt(clientX) {
    this.#pointerX = clientX === null ? null : clientX - this.place.getBoundingClientRect().left;
    this.#draw();
  }

  #draw() {
    const { clientWidth: width, clientHeight: height } = this.place;
    if (!this.#data || !width) return;
    const { title, points, deadline } = this.#data;
    const frame = frameFor(points, deadline, width, height);
    const distance = (point) => Math.abs(frame.x(point.time) - this.#pointerX);
    const pointed = this.#pointerX !== null;
    const read = pointed ? points.reduce((a, b) => (distance(a) < distance(b) ? a : b)) : points.at(-1);
    const figures = LINES.map((line, at) => [line, duration(read.values?.[at])]);
    const label = `${title}: ${read.values ? figures.map((f) => f.join(" ")).join(", ") : "no data"}`;
    const waiting = points.length < 2 ? "Measuring…" : "Nothing was timed in this period.";
    fill(
      this.place,
      svg(
        "svg",
        { width, height, role: "img", "aria-label": label },
        axes(frame),
        deadline > 0 && deadlineMark(frame, deadline),
        runsOf(points).map((run) => curves(frame, run)),
        marks(frame, read, pointed),
      ),
      !points.some((point) => point.values) && h("p", waiting),
    );
    fill(
      this.legend,
      figures.map(([line, figure]) => h(`span.${line}`, line, " ", h("b", figure))),
      pointed && h("time", timeOfDay(read.time)),
    );
  }
}

function frameFor(points, deadline, width, height) {
  const values = points.flatMap((point) => point.values ?? []);
  const high = Math.ceil(Math.log10(1.2 * Math.max(deadline, 0.001, ...values)));
  const least = Math.max(FLOOR_S, Math.min(values.length ? Infinity : FLOOR_S, ...values));
  const low = Math.min(high - 2, Math.floor(Math.log10(least)));
  const end = points.at(-1).time;
  const span = Math.max(SHORTEST_SPAN_MS, end - points[0].time);
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  const x = (time) => right - ((end - time) / span) * (right - left);
  const y = (s) => bottom - ((Math.log10(Math.max(s, FLOOR_S)) - low) / (high - low)) * (bottom - top);
  return { low, high, end, span, left, right, top, bottom, x, y };
}

function axes({ low, high, end, span, left, right, bottom, x, y }) {
  const parts = [];
  for (let power = low; power <= high; power++) {
    const seconds = Number(`1e${power}`);
    const level = y(seconds);
    parts.push(
      svg("line", { class: "grid", x1: left, x2: right, y1: level, y2: level }),
      svg("text", { x: left - 8, y: level + 4, "text-anchor": "end" }, duration(seconds)),
    );
  }
  const step = TICKS_MS.find((ms) => (ms / span) * (right - left) >= TICK_ROOM_PX) ?? span;
  for (let time = Math.ceil((end - span) / step) * step; time <= end; time += step) {
    if (x(time) > right - 10) continue;
    parts.push(svg("text", { x: x(time), y: bottom + 19, "text-anchor": "middle" }, timeOfDay(time)));
  }
  return parts;
}

function deadlineMark({ left, right, top, y }, deadline) {
  const level = y(deadline);
  return svg(
    "g",
    { class: "deadline" },
    svg("rect", { x: left, y: top, width: right - left, height: level - top }),
    svg("line", { x1: left, x2: right, y1: level, y2: level }),
    svg("text", { x: left + 6, y: Math.max(level - 6, 11) }, `Deadline ${duration(deadline)}`),
  );
}

/** No line is drawn across a time without traffic, or without an answer from the server. */
function runsOf(points) {
  const runs = [];
  points.forEach((point, at) => {
    if (!point.values) return;
    const before = points[at - 1];
    if (before?.values && point.time - before.time < POINT_MS / 2) runs.at(-1).push(point);
    else runs.push([point]);
  });
  return runs;
}

function curves({ x, y }, run) {
  const trace = (at) => run.map(({ time, values }) => `${x(time)},${y(values[at])}`);
  return [
    svg("polygon", { class: "band", points: [...trace(0), ...trace(2).reverse()].join(" ") }),
    LINES.map((line, at) => svg("polyline", { class: line, points: trace(at).join(" ") })),
  ];
}

function marks({ top, bottom, x, y }, { time, values }, pointed) {
  return [
    pointed && svg("line", { class: "cursor", x1: x(time), x2: x(time), y1: top, y2: bottom }),
    values?.map((value, at) => svg("circle", { class: LINES[at], cx: x(time), cy: y(value), r: 3.5 })),
  ];
}
