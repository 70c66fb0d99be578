// The aiming meter: one figure, large and quick, with its best so far and a tone to aim by ear.

import { bar, choice, html, show, svg } from "./dom.js";
import { UNKNOWN } from "./format.js";

const WAYS = [["inbound", "Arrives here"], ["outbound", "Arrives there"]];
// A reading covers the shortest time that holds enough frames: a moment under load, and longer on an idle link.
const ENOUGH_FRAMES = 40;
const SHORTEST_S = 0.4;
const LONGEST_S = 2;
const TRACE_S = 30;
const DBM_RANGE = [-40, 0];
const TONE_HZ = [220, 880];

// The frames that were tried between two readings of a link's counters, and the share that got through.
function passage(old, now, way) {
  const grown = (name) => Math.max(now[name] - old[name], 0);
  if (way === "outbound")
    return { frames: grown("sent_datagrams"), share: Math.max(1 - grown("lost_bytes") / grown("sent_bytes"), 0) || 0 };
  const frames = grown("received_datagrams") + grown("missed_datagrams");
  return { frames, share: grown("received_datagrams") / frames || 0 };
}

class Tone {
  #context = new AudioContext();
  #oscillator = new OscillatorNode(this.#context);

  constructor() {
    this.#oscillator.connect(new GainNode(this.#context, { gain: 0.15 })).connect(this.#context.destination);
    this.#oscillator.start();
  }

  follow(level) {
    const [low, high] = TONE_HZ;
    this.#context.resume();
    this.#oscillator.frequency.setTargetAtTime(low * (high / low) ** level, this.#context.currentTime, 0.05);
  }

  pause = () => this.#context.suspend();
  end = () => this.#context.close();
}

export class Aim {
  everyMs = 250;
  element = html("div", { class: "stack", id: "aim" });
  #name;
  #way = "inbound";
  #recent = []; // statuses
  #trace = []; // readings
  #best;
  #tone;

  update(status) {
    const newest = this.#recent.at(-1)?.uptime_s;
    if (status.uptime_s < newest) [this.#recent, this.#trace] = [[], []]; // the gateway was restarted
    if (status.uptime_s !== newest) this.#recent.push(status);
    this.#recent = this.#recent.filter((each) => status.uptime_s - each.uptime_s <= LONGEST_S);
    if (!Object.hasOwn(status.links, this.#name)) this.#name = Object.keys(status.links)[0];
    const reading = this.#read(status);
    this.#trace = [...this.#trace.filter((each) => reading.at - each.at < TRACE_S), reading];
    if (reading.isSettled && !(this.#best?.level >= reading.level)) this.#best = reading;
    this.#tone?.follow(reading.level);
    this.#draw(status, reading);
  }

  // An old reading would mislead the hand on the spanner.
  rest() {
    this.#tone?.pause();
    this.element.querySelector("#reading")?.replaceChildren(UNKNOWN);
  }

  #read(status) {
    const link = status.links[this.#name];
    const { up, loss, receive_dbm: dbm } = link[this.#way];
    const windows = this.#recent
      .filter((old) => status.uptime_s - old.uptime_s >= SHORTEST_S && Object.hasOwn(old.links, this.#name))
      .map((old) => passage(old.links[this.#name].counters, link.counters, this.#way));
    const enough = windows.findLast((each) => each.frames >= ENOUGH_FRAMES);
    // Even an idle link has probes, so a moment with no frame at all is darkness.
    const isLit = up && windows.at(-1)?.frames !== 0;
    const share = isLit ? ((enough ?? windows[0])?.share ?? 1 - loss) : 0;
    const through = `${Math.round(100 * share)}`;
    const common = { at: status.uptime_s, isSettled: windows.length > 0, isCoarse: isLit && enough !== windows.at(-1) };
    if (dbm == null) return { ...common, level: share, value: through, unit: "%", meaning: "of the frames get through" };
    const level = Math.min(Math.max((dbm - DBM_RANGE[0]) / (DBM_RANGE[1] - DBM_RANGE[0]), 0), 1);
    return { ...common, level, value: dbm.toFixed(1), unit: " dBm", meaning: `${through}% of the frames get through` };
  }

  #draw(status, reading) {
    const afresh = (change) => (value) => {
      change(value);
      [this.#trace, this.#best] = [[], null];
      this.update(this.#recent.at(-1));
    };
    const toggleTone = () => {
      this.#tone?.end();
      this.#tone = this.#tone ? null : new Tone();
    };
    const names = Object.keys(status.links).map((name) => [name, name]);
    const group = (label, buttons) => html("div", { class: "choice", role: "group", "aria-label": label }, buttons);
    const points = this.#trace.map(({ at, level }) => `${100 - (100 * (reading.at - at)) / TRACE_S},${100 - 100 * level}`);
    const best = this.#best ?? reading;
    show(
      this.element,
      html(
        "div",
        { class: "card meter" },
        html("p", { id: "reading" }, reading.value, html("small", {}, reading.unit)),
        html("p", {}, reading.meaning),
        bar(reading.level),
        svg(
          "svg",
          { class: "trace", viewBox: "0 -2 100 104", preserveAspectRatio: "none", "aria-hidden": true },
          svg("path", { class: "cursor", d: `M0 ${100 - 100 * best.level}H100` }),
          svg("polyline", { class: "line", points: points.join(" ") }),
        ),
        html("div", { class: "head" }, html("span", {}, `Last ${TRACE_S} s`), html("b", { id: "best" }, `Best ${best.value}${best.unit}`)),
      ),
      group("Link", choice(names, this.#name, afresh((name) => (this.#name = name)))),
      group("Direction", choice(WAYS, this.#way, afresh((way) => (this.#way = way)))),
      group("Meter", [
        html("button", { onclick: afresh(() => {}) }, "Reset best"),
        html("button", { "aria-pressed": Boolean(this.#tone), onclick: toggleTone }, this.#tone ? "Tone on" : "Tone off"),
      ]),
      html("p", {}, reading.isCoarse && "This link is nearly idle, so the meter is slow and coarse. Traffic through the tunnel sharpens it."),
    );
  }
}
