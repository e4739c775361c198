// The audio thread's side of EchoCancellerNode. It imports nothing, since bundlers copy a worklet as it is.

const PIECE_FRAMES = 512; // a longer quantum is split
const REPORT_S = 0.1;
const TEXT_BYTES = 64; // for a preset's name, or a setting's key
// Engines begin with quick, slow code, and optimise only what has run for a while. Real audio should not pay for that.
const WARM_UP_S = 1;

/**
 * @typedef {object} Setup
 * @property {ArrayBuffer} bytes
 * @property {number} loudspeakers
 * @property {number} microphones
 * @property {string} preset
 * @property {number} statsBytes
 */

/** One stream, in an instance of its own, whose memory never grows once this is built. */
class Stream {
  /** @param {Setup} setup */
  constructor({ bytes, loudspeakers, microphones, preset, statsBytes }) {
    const { exports } = new WebAssembly.Instance(new WebAssembly.Module(bytes));
    const c = /** @type {Record<string, (...values: number[]) => number>} */ (exports);
    const memory = /** @type {WebAssembly.Memory} */ (exports.memory);
    c._initialize();
    this.c = c;
    this.loudspeakers = loudspeakers;
    this.microphones = microphones;
    const [micAt, farEndAt] = [microphones, loudspeakers].map((channels) =>
      c.rtaec_allocate(4 * channels * PIECE_FRAMES),
    );
    const [textAt, statsAt, addressAt] = [TEXT_BYTES, statsBytes, 4].map((size) => c.rtaec_allocate(size));

    this.bytes = new Uint8Array(memory.buffer);
    this.textAt = textAt;
    const status = c.rtaec_create(sampleRate, loudspeakers, microphones, this.place(preset), addressAt);
    this.bytes = new Uint8Array(memory.buffer); // that has made the memory grow, which empties every view
    this.check(status);
    this.address = new Uint32Array(memory.buffer, addressAt, 1)[0];
    this.mic = new Float32Array(memory.buffer, micAt, microphones * PIECE_FRAMES);
    this.farEnd = new Float32Array(memory.buffer, farEndAt, loudspeakers * PIECE_FRAMES);
    this.stats = new Uint8Array(memory.buffer, statsAt, statsBytes);
    this.warmUp();
  }

  /** The address of this ASCII text. @param {string} text */
  place(text) {
    this.bytes.set([...Array.from(text, (letter) => letter.charCodeAt(0)), 0], this.textAt);
    return this.textAt;
  }

  /** @param {number} status */
  check(status) {
    if (status === 0) return;
    const start = this.c.rtaec_status_text(status);
    throw new Error(String.fromCharCode(...this.bytes.subarray(start, this.bytes.indexOf(0, start))));
  }

  /** From `mic` and `farEnd`, into `mic`. @param {number} frames */
  process(frames) {
    const micAt = this.mic.byteOffset;
    this.check(this.c.rtaec_process_f32(this.address, micAt, this.farEnd.byteOffset, micAt, frames));
  }

  warmUp() {
    const { mic, farEnd, microphones, loudspeakers } = this;
    for (let done = 0; done < WARM_UP_S * sampleRate; done += PIECE_FRAMES) {
      for (let i = 0; i < farEnd.length; i++) farEnd[i] = 0.2 * Math.random() - 0.1;
      for (let i = 0; i < mic.length; i++) mic[i] = 0.3 * farEnd[Math.floor(i / microphones) * loudspeakers];
      this.process(PIECE_FRAMES);
    }
    this.c.rtaec_reset(this.address);
  }
}

/**
 * An input without a source has no channels, and counts as silence. Channels beyond `count` are left out.
 * @param {Float32Array[]} input @param {number} start @param {number} frames @param {Float32Array} out
 * @param {number} count
 */
function interleave(input, start, frames, out, count) {
  out.fill(0, 0, frames * count);
  for (let channel = 0; channel < count && channel < input.length; channel++) {
    const samples = input[channel];
    for (let i = 0; i < frames; i++) out[i * count + channel] = samples[start + i];
  }
}

/**
 * Mono plays on every loudspeaker, and one loudspeaker plays the mean of all channels.
 * @param {Float32Array[]} input @param {number} start @param {number} frames @param {Float32Array} out
 * @param {number} count
 */
function interleaveFarEnd(input, start, frames, out, count) {
  if (input.length !== 1 && count !== 1) return interleave(input, start, frames, out, count);
  out.fill(0, 0, frames * count);
  for (let channel = 0; channel < input.length; channel++) {
    const samples = input[channel];
    for (let i = 0; i < frames; i++) {
      for (let at = i * count; at < (i + 1) * count; at++) out[at] += samples[start + i] / input.length;
    }
  }
}

class Processor extends AudioWorkletProcessor {
  /** @type {Stream | null} Null once it is closed, or has failed. */
  stream = null;
  talking = 0;
  unreportedFrames = 0;

  /** @param {{ processorOptions: Setup }} options */
  constructor({ processorOptions }) {
    super();
    this.report = { latency: 0, stats: new Uint8Array(processorOptions.statsBytes) };
    this.port.onmessage = ({ data }) => this.obey(data);
    try {
      this.stream = new Stream(processorOptions);
      this.tell(this.stream);
    } catch (error) {
      this.fail(error);
    }
  }

  /** @param {any} error */
  fail(error) {
    this.stream = null;
    this.port.postMessage({ failure: `of this error: ${error?.message ?? error}` });
  }

  /** @param {{ set?: { key: string, value: number }[], reset?: true, close?: true }} command */
  obey({ set = [], reset, close }) {
    const { stream } = this;
    if (!stream) return;
    try {
      for (const { key, value } of set) stream.check(stream.c.rtaec_set(stream.address, stream.place(key), value));
      if (reset) stream.c.rtaec_reset(stream.address);
      if (close) this.stream = null;
    } catch (error) {
      this.fail(error);
    }
  }

  /** @param {Stream} stream */
  tell({ c, address, stats }) {
    c.rtaec_get_stats(address, stats.byteOffset, stats.length);
    this.report.stats.set(stats); // a view of the memory would be posted with all of that
    this.report.latency = c.rtaec_latency(address);
    this.port.postMessage(this.report);
    this.talking = c.rtaec_talking(address);
    this.unreportedFrames = 0;
  }

  /** @param {Float32Array[][]} inputs @param {Float32Array[][]} outputs */
  process(inputs, outputs) {
    if (!this.stream) return false;
    try {
      this.clean(this.stream, inputs[0], inputs[1], outputs[0]);
    } catch (error) {
      this.fail(error);
    }
    return true;
  }

  /** @param {Stream} stream @param {Float32Array[]} mic @param {Float32Array[]} farEnd @param {Float32Array[]} out */
  clean(stream, mic, farEnd, out) {
    const quantum = out[0].length;
    for (let start = 0; start < quantum; start += PIECE_FRAMES) {
      const frames = Math.min(PIECE_FRAMES, quantum - start);
      interleave(mic, start, frames, stream.mic, stream.microphones);
      interleaveFarEnd(farEnd, start, frames, stream.farEnd, stream.loudspeakers);
      stream.process(frames);
      for (let channel = 0; channel < out.length; channel++) {
        const samples = out[channel];
        for (let i = 0; i < frames; i++) samples[start + i] = stream.mic[i * out.length + channel];
      }
    }
    this.unreportedFrames += quantum;
    const hasChanged = stream.c.rtaec_talking(stream.address) !== this.talking;
    if (hasChanged || this.unreportedFrames >= REPORT_S * sampleRate) this.tell(stream);
  }
}

registerProcessor("rtaec", Processor);
