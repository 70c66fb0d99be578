// The charts and the events of a stretch of time that the reader chooses.

import { BANDS, Chart } from "./chart.js";
import { badge, choice, group, html, icon, show } from "./dom.js";
import { day, number, second } from "./format.js";
import { Poll, SITE, chosen } from "./poll.js";

const SPANS = [["1m", "1 min"], ["10m", "10 min"], ["1h", "1 h"], ["24h", "24 h"], ["7d", "7 d"], ["30d", "30 d"]];
const WAYS = [["out", "Out ↑"], ["in", "In ↓"]];
const LEVELS = { outage: "bad", errored: "bad", start: "note", stop: "note", away: "note", drained: "note" };
const FIRST_EVENTS = 12;

// `figure` names a series of history.json, for one direction.
const CHARTS = [
  { title: "Carried", unit: "Mbit/s", figure: (way) => `${way}_mbit`, least: 1 },
  { title: "Loss", unit: "%, before repair", figure: (way) => `${way}_loss`, least: 3, scale: 100 },
  { title: "Rate found", unit: "Mbit/s", figure: (way) => `${way}_rate_mbit`, least: 1 },
  { title: "Round trip", unit: "ms", figure: () => "rtt_ms", least: 1 },
  { title: "Light", unit: "dBm", figure: (way) => `${way}_dbm`, least: 3, fromZero: false, optional: true },
];

const inSeconds = (time) => Date.parse(time) / 1000;

export class History {
  #allEvents = false;
  #status;
  #past;
  #charts = CHARTS.map((chart) => new Chart({ ...chart, format: number }));
  #controls = html("div", { class: "controls" });
  #events = html("section", { id: "events" });
  #poll = new Poll(
    () => this.#plan(),
    (past) => this.#draw(past),
  );
  #paused = true;

  element = html(
    "div",
    { class: "stack" },
    html("div", { class: "head" }, html("h2", {}, "History"), this.#controls),
    html("section", { id: "charts", class: "grid" }, this.#charts.map((chart) => chart.element)),
    html("div", { class: "head" }, html("h2", {}, "Events")),
    this.#events,
  );

  get #span() {
    return chosen.span ?? "10m";
  }

  get #way() {
    return chosen.way ?? (this.#status.one_way && this.#status.role === "rx" ? "in" : "out");
  }

  follow(status) {
    this.#status = status;
    if (this.#paused) this.#poll.now();
  }

  #plan() {
    this.#paused = !this.element.isConnected || document.hidden || !this.#status;
    const everyMs = { "1m": 2000, "10m": 5000 }[this.#span] ?? 15000;
    return !this.#paused && { path: "history.json", options: { since: this.#span }, everyMs };
  }

  #draw(past = this.#past) {
    this.#past = past;
    const choose = (choices) => {
      Object.assign(chosen, choices);
      this.#draw();
      this.#poll.now();
    };
    show(
      this.#controls,
      group("Direction", choice(WAYS, this.#way, (way) => choose({ way }))),
      group("Time", choice(SPANS, this.#span, (span) => choose({ span }))),
    );
    this.#drawCharts(past);
    this.#drawEvents(past);
  }

  // A link has the same colour and dash here as on its card. A hub draws the sum of its sites.
  #drawCharts(past) {
    const series = this.#status.sites ? { "all sites": past.tunnel } : past.links;
    const names = [...new Set([...Object.keys(this.#status.sites ? {} : this.#status.links), ...Object.keys(series)])];
    const bands = past.events
      .filter(({ kind, link }) => kind in BANDS && (!link || link === SITE))
      .map(({ kind, time, seconds }) => ({ kind, from: inSeconds(time), to: inSeconds(time) + seconds }));
    CHARTS.forEach(({ figure, scale = 1, optional }, index) => {
      const lines = names.filter((name) => Object.hasOwn(series, name)).map((name) => ({
        name,
        place: names.indexOf(name) % 8,
        times: series[name].time,
        values: series[name][figure(this.#way)]?.map((value) => value && value * scale) ?? [],
      }));
      const chart = this.#charts[index];
      const isEmpty = lines.every((line) => line.values.every((value) => value == null));
      chart.element.hidden = Boolean(optional || this.#status.sites) && isEmpty;
      chart.draw({ since: inSeconds(past.since), until: inSeconds(past.until), step: past.step_s, lines, bands });
    });
  }

  #drawEvents(past) {
    const events = [...past.events].reverse();
    const grave = events.filter(({ kind, ongoing }) => kind in BANDS || ongoing).slice(0, FIRST_EVENTS);
    const shown = this.#allEvents ? events : events.filter((event, place) => place < FIRST_EVENTS || grave.includes(event));
    const row = ({ time, kind, message, ongoing }) =>
      html(
        "li",
        {},
        icon(LEVELS[kind] ?? "warn"),
        html("time", { datetime: time }, `${day(new Date(time))}, ${second(new Date(time))}`),
        html("span", {}, message, " ", ongoing && badge("note", "Going on")),
      );
    const showAll = () => {
      this.#allEvents = true;
      this.#draw();
    };
    show(
      this.#events,
      html(
        "ul",
        { class: "card rows" },
        past.storage_error &&
          html("li", {}, icon("warn"), html("strong", {}, "Not saved"), html("span", {}, past.storage_error)),
        shown.map(row),
        !events.length && html("li", {}, icon("good"), "Nothing went wrong in this time."),
        shown.length < events.length && html("li", {}, html("button", { onclick: showAll }, `Show ${events.length - shown.length} more events`)),
        past.omitted_events > 0 && html("li", {}, icon("note"), html("span", {}, `${past.omitted_events} older events are left out: raptor-gw history lists them.`)),
      ),
    );
  }
}
