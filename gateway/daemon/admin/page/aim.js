// The aiming meter: one figure, large and quick, with its best so far and a tone to aim by ear.

import { bar, choice, group, html, show, svg } from "./dom.js";
import { UNKNOWN, sentence } from "./format.js";
import { Poll, chosen } from "./poll.js";
import { Tone, Wakefulness } from "./senses.js";
import { problems } from "./summary.js";

const WAYS = [["inbound", "Arrives here"], ["outbound", "Arrives there"]];
const TRACE_S = 30;
const DBM_RANGE = [-40, 0];
const BEST_MARGIN = 0.05; // a coarser reading may be mere luck

function describe({ share, margin, over_s, dbm, unknown }) {
  const through = share == null ? UNKNOWN : `${Math.round(100 * share)}`;
  const doubt = margin ? ` (±${Math.ceil(100 * margin)} in ${over_s} s)` : "";
  const meaning = share == null ? sentence(`Not known: ${unknown}`) : `${dbm == null ? "" : `${through}% `}of frames get through${doubt}`;
  if (dbm == null) return { level: share, value: through, unit: share == null ? "" : "%", meaning, isSure: margin <= BEST_MARGIN };
  const level = Math.min(Math.max((dbm - DBM_RANGE[0]) / (DBM_RANGE[1] - DBM_RANGE[0]), 0), 1);
  return { level, value: dbm.toFixed(1), unit: " dBm", meaning: share == null ? "of light" : meaning, isSure: true };
}

export class Aim {
  #meter = html("div", { class: "meter" });
  #controls = html("div", { class: "stack" });
  #awake = new Wakefulness();
  element = html("div", { id: "aim" }, html("div", { class: "card" }, this.#awake.element, this.#meter), this.#controls);
  #poll = new Poll(() => this.#plan(), (links) => this.#take(links), () => this.#draw({ unknown: "the gateway gives no reading" }));
  #status;
  #links = {};
  #trace = []; // readings
  #best = {}; // by unit
  #resetAt = -Infinity;
  #tone = chosen.tone ? new Tone() : null;

  update = (status) => (this.#status = status);
  wake = () => this.#poll.now();

  get #name() {
    return Object.hasOwn(this.#links, chosen.link) ? chosen.link : Object.keys(this.#links)[0];
  }

  get #way() {
    return chosen.aimedWay ?? "inbound";
  }

  // Out of sight, it goes on only for the tone. An old reading would mislead the hand on the spanner.
  #plan() {
    if (this.element.isConnected && (!document.hidden || this.#tone))
      return { path: "aim.json", options: { link: this.#name ?? chosen.link ?? "" }, everyMs: 150, withinMs: 1000 };
    this.#draw({ unknown: "the meter is paused" });
    this.#awake.release();
  }

  #take(links) {
    this.#links = links;
    this.#draw(links[this.#name]?.[this.#way] ?? { unknown: "there is no link" });
    if (document.hidden) this.#awake.release();
    else this.#awake.keep();
  }

  #draw(measured) {
    const reading = { ...describe(measured), at: performance.now() / 1000 };
    this.#trace = [...this.#trace.filter((each) => reading.at - each.at < TRACE_S), reading];
    const counts = reading.level != null && reading.isSure && reading.at - this.#resetAt > measured.over_s;
    if (counts && !(this.#best[reading.unit]?.level >= reading.level)) this.#best[reading.unit] = reading;
    this.#tone?.follow(reading.level);
    if (this.element.isConnected) document.title = `${reading.value}${reading.unit} · ${this.#name ?? "Aim"} · raptor-gw`;
    const best = this.#best[reading.unit] ?? Object.values(this.#best).at(-1);
    const point = ({ at, level }, place) =>
      level == null ? "" : `${this.#trace[place - 1]?.level == null ? "M" : "L"}${100 - (100 * (reading.at - at)) / TRACE_S} ${100 - 100 * level}`;
    const fault = !measured.share && this.#status?.findings.find(({ where }) => !where || where === this.#name);
    show(
      this.#meter,
      html("p", { id: "reading" }, reading.value, html("small", {}, reading.unit)),
      html("p", { id: "meaning" }, reading.meaning, " ", fault && html("b", {}, sentence(fault.detail))),
      bar(reading.level),
      svg(
        "svg",
        { class: "trace", viewBox: "0 -2 100 104", preserveAspectRatio: "none", "aria-hidden": true },
        svg("path", { class: "cursor", d: best && `M0 ${100 - 100 * best.level}H100` }),
        svg("path", { class: "line", d: this.#trace.map(point).join("") }),
      ),
      html("div", { class: "head" }, html("small", {}, `Last ${TRACE_S} s`), html("b", { id: "best" }, `Best ${best ? best.value + best.unit : UNKNOWN}`)),
    );
    this.#drawControls();
  }

  #drawControls() {
    const afresh = (choices, resetAt = -Infinity) => {
      Object.assign(chosen, choices);
      [this.#trace, this.#best, this.#resetAt] = [[], {}, resetAt];
      this.#poll.now();
    };
    const isHeldBack = this.#tone?.isHeldBack;
    const toggleTone = () => {
      this.#tone?.end();
      this.#tone = (chosen.tone = !this.#tone || isHeldBack) ? new Tone() : null;
      this.#drawControls();
    };
    const unprobed = this.#links[this.#name]?.unprobed;
    show(
      this.#controls,
      group("Link", choice(Object.keys(this.#links).map((name) => [name, name]), this.#name, (link) => afresh({ link }))),
      group("Direction", choice(WAYS, this.#way, (aimedWay) => afresh({ aimedWay }))),
      group("Meter", [
        html("button", { onclick: () => afresh({}, performance.now() / 1000) }, "Reset best"),
        html("button", { "aria-pressed": Boolean(this.#tone), onclick: toggleTone }, this.#tone ? "Tone on" : "Tone off"),
      ]),
      isHeldBack && html("p", {}, "Touch the page to hear the tone again."),
      unprobed && html("p", {}, `Without probes the meter is slow, unless traffic flows: ${unprobed}.`),
      this.#status && problems(this.#status),
    );
  }
}
