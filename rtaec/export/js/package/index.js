// EchoCanceller, for Node, workers and pages. index.d.ts is its manual.

import { checkedSettings, checkKeys, checkWhole, compile, Library, Status, shown } from "./library.js";

/** @import { Audio, Options, Settings } from "./index.js" */

/**
 * @typedef {object} Format
 * @property {"f32" | "s16"} suffix Of the C functions that take it.
 * @property {number} size Bytes of a sample.
 * @property {(buffer: ArrayBuffer) => Audio} wrap
 */

const NodeBuffer = /** @type {any} */ (globalThis).Buffer;
/** @type {Record<string, Format>} */
const FORMATS = {
  Float32Array: { suffix: "f32", size: 4, wrap: (buffer) => new Float32Array(buffer) },
  Int16Array: { suffix: "s16", size: 2, wrap: (buffer) => new Int16Array(buffer) },
  Uint8Array: { suffix: "s16", size: 2, wrap: (buffer) => new Uint8Array(buffer) },
  Buffer: { suffix: "s16", size: 2, wrap: (buffer) => NodeBuffer.from(buffer) },
};
const FULL_SCALE = 2 ** 15;
const PIECE_FRAMES = 2 ** 20; // a longer call is split, since memory that the module has once taken is never returned
const FLUSH_FRAMES = 4096;
const CREATING = Symbol("creating");

/** @type {WeakMap<WebAssembly.Module, Promise<Library>>} */
const libraries = new WeakMap();
/** @type {FinalizationRegistry<{ library: Library, stream: number }>} */
const forgotten = new FinalizationRegistry(({ library, stream }) => library.c.rtaec_destroy(stream));

/** @param {any} audio @param {number} channels @param {string} name */
function examined(audio, channels, name) {
  // By its tag, since an array from another realm is no instance of our classes.
  const type = NodeBuffer?.isBuffer(audio)
    ? "Buffer"
    : ArrayBuffer.isView(audio) && Reflect.get(audio, Symbol.toStringTag);
  const format = FORMATS[type];
  if (!format) {
    throw new TypeError(
      `${name} must be a Float32Array, an Int16Array or a Buffer of 16-bit frames, not ${shown(audio)}`,
    );
  }
  const frames = audio.byteLength / (format.size * channels);
  if (!Number.isInteger(frames)) {
    const whole = `whole frames of ${channels} channel(s) with ${8 * format.size} bits each`;
    throw new RangeError(`${name} has ${audio.byteLength} bytes, which are not ${whole}; interleave the channels`);
  }
  return {
    format,
    frames,
    bytes: frames ? new Uint8Array(audio.buffer, audio.byteOffset, audio.byteLength) : new Uint8Array(),
  };
}

/** Samples of the other format as this one. @param {Uint8Array} bytes @param {Format} format */
function converted(bytes, format) {
  const { buffer } = bytes.slice();
  if (format.suffix === "f32") {
    return new Uint8Array(Float32Array.from(new Int16Array(buffer), (sample) => sample / FULL_SCALE).buffer);
  }
  const whole = (/** @type {number} */ sample) =>
    Math.max(-FULL_SCALE, Math.min(FULL_SCALE - 1, Math.round(sample * FULL_SCALE)));
  return new Uint8Array(Int16Array.from(new Float32Array(buffer), whole).buffer);
}

export class EchoCanceller {
  #library;
  #stream;
  #form;
  #lastFormat = FORMATS.Float32Array;

  /** @param {symbol} token @param {Library} library @param {Required<Omit<Options, "wasm">>} form */
  constructor(token, library, form) {
    if (token !== CREATING)
      throw new TypeError("make an EchoCanceller with await EchoCanceller.create({ sampleRate })");
    this.#library = library;
    this.#stream = library.create(form);
    this.#form = { ...form, outputs: library.c.rtaec_output_channels(this.#stream) };
    forgotten.register(this, { library, stream: this.#stream }, this);
  }

  /** @param {Options} options */
  static async create(options = {}) {
    checkKeys(options, ["sampleRate", "loudspeakers", "microphones", "preset", "wasm"], "option");
    const { sampleRate = 16000, loudspeakers = 1, microphones = 1, preset = "default", wasm } = options;
    const { module } = await compile(wasm);
    const library = libraries.get(module) ?? Library.instantiate(module);
    libraries.set(module, library);
    return new EchoCanceller(CREATING, await library, { sampleRate, loudspeakers, microphones, preset });
  }

  get #open() {
    if (!this.#stream) throw new Error("this EchoCanceller is closed; create another");
    return this.#stream;
  }

  get sampleRate() {
    return this.#form.sampleRate;
  }

  get outputChannels() {
    return this.#form.outputs;
  }

  get latency() {
    return this.#library.c.rtaec_latency(this.#open);
  }

  get talking() {
    return this.#library.c.rtaec_talking(this.#open) !== 0;
  }

  get stats() {
    return this.#library.stats(this.#open);
  }

  /** @param {Audio} mic @param {Audio | null} [farEnd] */
  process(mic, farEnd) {
    const [library, stream, { loudspeakers, microphones, outputs }] = [this.#library, this.#open, this.#form];
    const { format, frames, bytes: heard } = examined(mic, microphones, "mic");
    const played = farEnd === undefined || farEnd === null ? null : this.#paired(farEnd, frames, format);
    const [micStep, farStep, outStep] = [microphones * format.size, loudspeakers * format.size, outputs * format.size];
    const out = new Uint8Array(frames * outStep);
    const run = library.c[`rtaec_process_${format.suffix}`];
    for (let start = 0; start < frames; start += PIECE_FRAMES) {
      const count = Math.min(PIECE_FRAMES, frames - start);
      library.withRoom(count * (micStep + farStep), (micAt) => {
        const farAt = micAt + count * micStep;
        library.bytes.set(heard.subarray(start * micStep, (start + count) * micStep), micAt);
        if (played) library.bytes.set(played.subarray(start * farStep, (start + count) * farStep), farAt);
        library.check(run(stream, micAt, played ? farAt : 0, micAt, count));
        out.set(library.bytes.subarray(micAt, micAt + count * outStep), start * outStep);
      });
    }
    this.#lastFormat = format;
    return format.wrap(out.buffer);
  }

  /** The far end's bytes in the microphone's format. @param {Audio} farEnd @param {number} frames @param {Format} format */
  #paired(farEnd, frames, format) {
    const played = examined(farEnd, this.#form.loudspeakers, "farEnd");
    if (played.frames !== frames) {
      throw new RangeError(`mic has ${frames} frames but farEnd has ${played.frames}; pass zeros while nothing plays`);
    }
    return played.format.suffix === format.suffix ? played.bytes : converted(played.bytes, format);
  }

  flush() {
    const [library, stream, format] = [this.#library, this.#open, this.#lastFormat];
    const step = this.#form.outputs * format.size;
    let out = new Uint8Array();
    library.withRoom(FLUSH_FRAMES * step, (address) => {
      for (let written = FLUSH_FRAMES; written === FLUSH_FRAMES; ) {
        written = library.c[`rtaec_flush_${format.suffix}`](stream, address, FLUSH_FRAMES);
        const longer = new Uint8Array(out.length + written * step);
        longer.set(out);
        longer.set(library.bytes.subarray(address, address + written * step), out.length);
        out = longer;
      }
    });
    return format.wrap(out.buffer);
  }

  /** @param {Audio} audio */
  queueFarEnd(audio, sampleRate = this.sampleRate) {
    this.#handOver("queue", audio, sampleRate);
  }

  /** @param {Audio} audio */
  feedFarEnd(audio, sampleRate = this.sampleRate) {
    this.#handOver("feed", audio, sampleRate);
  }

  /** @param {"queue" | "feed"} verb @param {Audio} audio @param {number} sampleRate */
  #handOver(verb, audio, sampleRate) {
    const [library, stream] = [this.#library, this.#open];
    const { farEndRates, queueSeconds } = library.description;
    const { format, frames, bytes } = examined(audio, this.#form.loudspeakers, "audio");
    checkWhole(sampleRate, "sampleRate", ...farEndRates);
    const status = library.withRoom(bytes.length, (address) => {
      library.bytes.set(bytes, address);
      return library.c[`rtaec_${verb}_far_end_${format.suffix}`](stream, address, frames, sampleRate);
    });
    if (status === Status.QUEUE_FULL) {
      throw new RangeError(
        `the far end's queue holds ${queueSeconds} s at most, and has no room for ${Math.ceil(frames / sampleRate)} s ` +
          "more; keep calling process(mic), which takes audio out, queue the rest later, or call clearFarEnd()",
      );
    }
    if (status === Status.MIXED_FAR_ENDS) {
      throw new Error(
        "a capture already holds what is played, so use feedFarEnd or queueFarEnd, or reset() between them",
      );
    }
    library.check(status);
  }

  clearFarEnd() {
    return this.#library.c.rtaec_clear_far_end(this.#open);
  }

  /** @param {Settings} settings */
  set(settings) {
    const [library, stream] = [this.#library, this.#open];
    for (const { key, value } of checkedSettings(settings, library.description)) {
      library.check(library.withText(key, (address) => library.c.rtaec_set(stream, address, value)));
    }
  }

  reset() {
    this.#library.c.rtaec_reset(this.#open);
  }

  close() {
    forgotten.unregister(this);
    this.#library.c.rtaec_destroy(this.#stream);
    this.#stream = 0;
  }
}
