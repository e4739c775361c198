// A sound before and after cleaning. Both play together and one is muted, so that switching loses no time.

import { drawSpectrograms } from "./spectrogram.js";
import { wavFile } from "./wav.js";

/** @typedef {{ before: Float32Array, after: Float32Array, sampleRate: number }} Sound */
/** @typedef {"before" | "after"} Side */

/** @type {Side[]} */
const SIDES = ["before", "after"];
const FADE_S = 0.01; // of a switch, which would otherwise click

/** @type {AudioContext | undefined} */
let context;

/** @param {number} seconds */
function clock(seconds) {
  return `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;
}

export class Player {
  /** @type {Player | undefined} One plays at a time. */
  static playing;

  #element;
  #sound;
  #duration;
  #position = 0; // seconds, while it is paused
  #origin = 0; // the context's time at position 0, while it plays
  /** @type {{ side: Side, source: AudioBufferSourceNode, gain: GainNode }[]} */
  #voices = [];
  /** @type {Partial<Record<Side, AudioBuffer>>} */
  #buffers = {};

  /** @param {HTMLElement} element @param {string} name @param {Sound} sound */
  constructor(element, name, sound) {
    this.#element = element;
    this.#sound = sound;
    this.#duration = sound.before.length / sound.sampleRate;
    element.append(/** @type {HTMLTemplateElement} */ (document.getElementById("player")).content.cloneNode(true));
    const pictures = SIDES.map((side) => ({ canvas: this.#find(`.${side} canvas`), samples: sound[side] }));
    drawSpectrograms(pictures, sound.sampleRate);

    const slider = this.#find(".position");
    slider.max = this.#duration;
    slider.oninput = () => this.#seek(slider.valueAsNumber);
    this.#find(".play").onclick = () => (this.#voices.length ? this.pause() : this.#play());
    for (const side of SIDES) {
      const choice = this.#find(`input[value=${side}]`);
      choice.name = name;
      choice.onchange = () => this.#switch();
      this.#find(`figure.${side}`).onclick = () => choice.click();
    }
    this.#switch();
    this.#showPosition();
  }

  /** @param {string} selector @returns {any} */
  #find(selector) {
    return this.#element.querySelector(selector);
  }

  /** @param {Side} side */
  #isHeard(side) {
    return this.#find(`input[value=${side}]`).checked;
  }

  /** @param {Side} side */
  #buffer(side) {
    if (!this.#buffers[side]) {
      this.#buffers[side] = new AudioBuffer({ length: this.#sound[side].length, sampleRate: this.#sound.sampleRate });
      this.#buffers[side].getChannelData(0).set(this.#sound[side]);
    }
    return this.#buffers[side];
  }

  #play() {
    Player.playing?.pause();
    Player.playing = this;
    context ??= new AudioContext();
    context.resume();
    const buffers = SIDES.map((side) => this.#buffer(side));
    const now = context.currentTime + FADE_S;
    for (const [number, side] of SIDES.entries()) {
      const source = new AudioBufferSourceNode(context, { buffer: buffers[number] });
      const gain = new GainNode(context, { gain: Number(this.#isHeard(side)) });
      source.connect(gain).connect(context.destination);
      source.start(now, this.#position);
      this.#voices.push({ side, source, gain });
    }
    this.#origin = now - this.#position;
    this.#voices[0].source.onended = () => {
      this.pause();
      this.#seek(0);
    };
    this.#find(".play").textContent = "Pause";
    this.#follow(this.#voices);
  }

  /** Move the playhead for as long as these voices play. @param {unknown} voices */
  #follow(voices) {
    if (voices !== this.#voices || !context) return;
    this.#position = Math.min(this.#duration, Math.max(this.#position, context.currentTime - this.#origin));
    this.#showPosition();
    requestAnimationFrame(() => this.#follow(voices));
  }

  pause() {
    for (const { source } of this.#voices) {
      source.onended = null;
      source.stop();
    }
    this.#voices = [];
    if (Player.playing === this) Player.playing = undefined;
    this.#find(".play").textContent = "Play";
  }

  /** @param {number} seconds */
  #seek(seconds) {
    const wasPlaying = this.#voices.length > 0;
    this.pause();
    this.#position = seconds;
    this.#showPosition();
    if (wasPlaying) this.#play();
  }

  #switch() {
    for (const side of SIDES) this.#find(`figure.${side}`).classList.toggle("heard", this.#isHeard(side));
    for (const { side, gain } of this.#voices) {
      gain.gain.setTargetAtTime(Number(this.#isHeard(side)), gain.context.currentTime, FADE_S);
    }
  }

  #showPosition() {
    this.#element.style.setProperty("--position", `${(100 * this.#position) / this.#duration}%`);
    this.#find(".position").value = this.#position;
    this.#find(".time").textContent = `${clock(this.#position)} / ${clock(this.#duration)}`;
  }

  /** @param {Side} side @param {string} text @param {string} fileName */
  offerToSave(side, text, fileName) {
    const href = URL.createObjectURL(wavFile(this.#sound[side], this.#sound.sampleRate));
    this.#find(".saves").append(Object.assign(document.createElement("a"), { href, download: fileName, text }));
  }

  remove() {
    this.pause();
    for (const link of this.#element.querySelectorAll("a")) URL.revokeObjectURL(link.href);
    this.#element.replaceChildren();
  }
}
