// A line chart over time. Lines differ in dash as well as in colour, and a pointer reads their values.

import { html, show, svg } from "./dom.js";
import { day, minute, second } from "./format.js";

const HEIGHT = 160;
const MARGIN = { left: 40, right: 8, top: 8, bottom: 22 };
const TICK_STEPS_S = [10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 10800, 21600, 43200, 86400, 172800, 432000, 864000];
const TICK_PX = 70;
const DAY_S = 86400;
export const BANDS = { outage: "outage", away: "not running" }; // by the kind of event

export const swatch = (place) =>
  svg("svg", { class: `swatch series-${place}`, "aria-hidden": true }, svg("path", { class: "line", d: "M1 5H25" }));

// Three or so round values that span the data.
function valueTicks(low, high) {
  const rough = (high - low) / 3;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((each) => each * power >= rough);
  const first = Math.floor(low / step);
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, place) => (first + place) * step);
}

function timeTicks(since, until, width) {
  const step = TICK_STEPS_S.find((each) => (each / (until - since)) * width >= TICK_PX) ?? TICK_STEPS_S.at(-1);
  const offset = 60 * new Date(1000 * until).getTimezoneOffset();
  const label = step < 60 ? second : step < DAY_S ? minute : day;
  const ticks = [];
  for (let time = Math.ceil((since - offset) / step) * step + offset; time <= until; time += step)
    ticks.push([time, label(1000 * time)]);
  return ticks;
}

// The line breaks where nothing was recorded, however briefly. A lone value shows as a dot.
function outline({ times, values }, { step, bands }, x, y) {
  const isBroken = (from, to) => to - from > 2 * step || bands.some((band) => band.kind === "away" && band.from <= to && band.to > from);
  return values
    .map((value, place) => {
      if (value == null) return "";
      const point = `${x(times[place]).toFixed(1)} ${y(value).toFixed(1)}`;
      const joined = values[place - 1] != null && !isBroken(times[place - 1], times[place]);
      return joined ? `L${point}` : `M${point}h0`;
    })
    .join("");
}

export class Chart {
  #plot = html("div", { class: "plot" });
  #legend = html("div", { class: "legend" });
  #data;
  #pointerX = null;

  // `least` is the smallest range of values to show, so that noise does not fill the chart.
  constructor({ title, unit, format, least, fromZero = true }) {
    Object.assign(this, { title, unit, format, least, fromZero });
    const caption = html("figcaption", {}, html("h3", {}, title, html("small", {}, ` ${unit}`)), this.#legend);
    this.element = html("figure", { class: "card" }, caption, this.#plot);
    const point = (x) => {
      this.#pointerX = x;
      this.draw();
    };
    this.#plot.onpointermove = this.#plot.onpointerdown = (event) =>
      point(event.clientX - this.#plot.getBoundingClientRect().left);
    this.#plot.onpointerleave = (event) => event.pointerType === "mouse" && point(null);
    new ResizeObserver(() => this.draw()).observe(this.#plot);
  }

  // `lines` holds {name, place, times, values}, and `bands` {kind, from, to}. Times are in seconds.
  draw(data = this.#data) {
    this.#data = data;
    const width = this.#plot.clientWidth;
    if (!data || !width) return;
    const { since, until, lines, bands } = data;
    const known = lines.flatMap((line) => line.values).filter((value) => value != null);
    const low = this.fromZero || !known.length ? 0 : Math.min(...known);
    const ticks = valueTicks(low, Math.max(...known, low + this.least));
    const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, HEIGHT - MARGIN.bottom];
    const x = (time) => left + (Math.max(time - since, 0) / (until - since)) * (right - left);
    const y = (value) => bottom - ((value - ticks[0]) / (ticks.at(-1) - ticks[0])) * (bottom - top);
    const isPointed = this.#pointerX > left && this.#pointerX < right;
    const pointed = isPointed ? since + ((this.#pointerX - left) / (right - left)) * (until - since) : null;

    show(
      this.#plot,
      svg(
        "svg",
        { width, height: HEIGHT, role: "img", "aria-label": `${this.title} over time, in ${this.unit}` },
        bands.map(({ kind, from, to }) =>
          svg("rect", { class: kind, x: x(from), y: top, width: Math.max(x(to) - x(from), 2), height: bottom - top }),
        ),
        ticks.map((value) => [
          svg("path", { class: "rule", d: `M${left} ${Math.round(y(value)) + 0.5}H${right}` }),
          svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, String(+value.toPrecision(4))),
        ]),
        timeTicks(since, until, right - left)
          .filter(([time]) => x(time) < right - 20)
          .map(([time, label]) => svg("text", { x: x(time), y: HEIGHT - 4, "text-anchor": "middle" }, label)),
        lines.map((line) => svg("path", { class: `line series-${line.place}`, d: outline(line, data, x, y) })),
        !known.length && svg("text", { x: (left + right) / 2, y: HEIGHT / 2, "text-anchor": "middle" }, "Not known"),
        isPointed && svg("path", { class: "cursor", d: `M${this.#pointerX} ${top}V${bottom}` }),
      ),
    );
    this.#drawLegend(pointed);
  }

  #drawLegend(pointed) {
    const { step, lines, bands } = this.#data;
    const valueOf = ({ times, values }) => values[times.findLastIndex((time) => Math.abs(time - pointed) <= step / 2)];
    show(
      this.#legend,
      pointed && html("time", {}, step < 60 ? second(1000 * pointed) : `${day(1000 * pointed)} ${minute(1000 * pointed)}`),
      lines.map((line) =>
        html("span", {}, swatch(line.place), line.name, pointed && html("b", {}, this.format(valueOf(line)))),
      ),
      !pointed && [...new Set(bands.map((band) => band.kind))].map((kind) => html("span", {}, html("i", { class: kind }), BANDS[kind])),
    );
  }
}
