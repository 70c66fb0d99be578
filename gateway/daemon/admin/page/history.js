// The charts and the events of a stretch of time that the reader chooses.

import { Chart } from "./chart.js";
import { badge, choice, html, icon, show } from "./dom.js";
import { day, number, second } from "./format.js";
import { Poll } from "./poll.js";
import { SITE, forSite } from "./sites.js";

const SPANS = [["1m", "1 min"], ["10m", "10 min"], ["1h", "1 h"], ["24h", "24 h"], ["7d", "7 d"], ["30d", "30 d"]];
const WAYS = [["out", "Out ↑"], ["in", "In ↓"]];
const LEVELS = { outage: "bad", errored: "bad", start: "note", stop: "note", drained: "note" };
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
  #span = "10m";
  #way;
  #allEvents = false;
  #ofHub = false; // which keeps its totals, and of each site only events
  #names = [];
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

  // A link has the same colour and dash here as on its card.
  follow(status) {
    this.#names = Object.keys(status.links);
    this.#ofHub = Boolean(SITE || status.sites);
    this.#way ??= status.one_way && status.role === "rx" ? "in" : "out";
    if (this.#paused) this.#poll.now();
  }

  #plan() {
    this.#paused = !this.element.isConnected;
    const everyMs = { "1m": 2000, "10m": 5000 }[this.#span] ?? 15000;
    return !this.#paused && { url: forSite("history.json", { since: this.#span }), everyMs };
  }

  #draw(past = this.#past) {
    this.#past = past;
    const chooseSpan = (span) => {
      this.#span = span;
      this.#draw();
      this.#poll.now();
    };
    const chooseWay = (way) => {
      this.#way = way;
      this.#draw();
    };
    show(
      this.#controls,
      !SITE &&
        html("div", { class: "choice", role: "group", "aria-label": "Direction" }, choice(WAYS, this.#way, chooseWay)),
      html("div", { class: "choice", role: "group", "aria-label": "Time" }, choice(SPANS, this.#span, chooseSpan)),
    );
    this.#drawCharts(past);
    this.#drawEvents(past);
  }

  #drawCharts(past) {
    const names = [...new Set([...this.#names, ...Object.keys(past.links)])];
    const outages = past.events
      .filter((event) => event.kind === "outage" && !event.link)
      .map((event) => [inSeconds(event.time), inSeconds(event.time) + event.seconds]);
    CHARTS.forEach(({ figure, scale = 1, optional }, index) => {
      const lines = names.filter((name) => Object.hasOwn(past.links, name)).map((name) => ({
        name,
        place: names.indexOf(name) % 8,
        times: past.links[name].time,
        values: past.links[name][figure(this.#way)].map((value) => value && value * scale),
      }));
      const chart = this.#charts[index];
      const isEmpty = lines.every((line) => line.values.every((value) => value == null));
      chart.element.hidden = (optional || this.#ofHub) && isEmpty;
      chart.draw({ since: inSeconds(past.since), until: inSeconds(past.until), step: past.step_s, lines, outages });
    });
  }

  #drawEvents(past) {
    const events = [...past.events].reverse();
    const shown = this.#allEvents ? events : events.slice(0, FIRST_EVENTS);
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
        shown.length < events.length && html("li", {}, html("button", { onclick: showAll }, "Show earlier events")),
      ),
    );
  }
}
