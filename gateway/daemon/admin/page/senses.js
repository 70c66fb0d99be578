// What lets an installer aim with both hands: a tone to listen to, and a screen that stays on.

import { html } from "./dom.js";

const TONE_HZ = [220, 880];
const HELD_S = 1; // without a new reading, as when the browser freezes the page, the tone then ends

export class Tone {
  #context = new AudioContext();
  #oscillator = new OscillatorNode(this.#context);
  #volume = new GainNode(this.#context, { gain: 0 });

  constructor() {
    this.#oscillator.connect(this.#volume).connect(this.#context.destination);
    this.#oscillator.start();
  }

  // After a reload, the browser holds it back until the page is touched.
  get isHeldBack() {
    return this.#context.state === "suspended" && !navigator.userActivation?.hasBeenActive;
  }

  // A level that is not known is silence.
  follow(level) {
    const [[low, high], now] = [TONE_HZ, this.#context.currentTime];
    this.#volume.gain.cancelScheduledValues(now).setValueAtTime(level == null ? 0 : 0.15, now).setValueAtTime(0, now + HELD_S);
    if (level == null) return void this.#context.suspend();
    this.#context.resume();
    this.#oscillator.frequency.setTargetAtTime(low * (high / low) ** level, now, 0.05);
  }

  end = () => this.#context.close();
}

// Browsers give a wake lock only over HTTPS. Over HTTP they stay awake for a video, so a blank one plays.
export class Wakefulness {
  element = html("video", { playsinline: "", "aria-hidden": true });
  #canvas = html("canvas", { width: 2, height: 2 });
  #lock;

  async keep() {
    this.#canvas.getContext("2d").clearRect(0, 0, 2, 2); // a new frame
    if (this.#lock) return;
    this.#lock = navigator.wakeLock?.request("screen").catch(() => null) ?? Promise.resolve();
    if (await this.#lock) return;
    Object.assign(this.element, { muted: true, srcObject: this.#canvas.captureStream() }).play().catch(() => {});
  }

  release() {
    this.#lock?.then((lock) => lock?.release());
    this.#lock = this.element.srcObject = null;
  }
}
