// EchoCancellerNode, the page's side of worklet.js. web.d.ts is its manual.

import { checkedSettings, checkKeys, compile, Library, STATS_BYTES, shown, statsFrom } from "./library.js";

/** @import { Settings, Stats, StreamOptions } from "./index.js" */
/** @import { Description } from "./library.js" */
/** @import { NodeOptions } from "./web.js" */

/** @typedef {{ description: Description, outputs: number, latency: number, stats: Stats }} Opening */

const CREATING = Symbol("creating");
// Where pages are rendered on a server, the module must load without Web Audio.
const WorkletNode = globalThis.AudioWorkletNode ?? /** @type {never} */ (EventTarget);

/**
 * Make the stream once on this thread, so that a wrong layout is an error of `create`, and the first readings are
 * known even of a context that does not run yet.
 * @param {WebAssembly.Module} module @param {Required<StreamOptions> & { sampleRate: number }} form
 * @returns {Promise<Opening>}
 */
async function rehearse(module, form) {
  const library = await Library.instantiate(module); // its memory goes when this returns
  const { c, description } = library;
  const stream = library.create(form);
  const [outputs, latency] = [c.rtaec_output_channels(stream), c.rtaec_latency(stream)];
  return { description, outputs, latency, stats: library.stats(stream) };
}

/** @param {BaseAudioContext} context @param {URL | string} url */
async function addWorklet(context, url) {
  try {
    await context.audioWorklet.addModule(url);
  } catch (cause) {
    const advice = "serve the package's worklet.js from this origin, and give its URL as the option worklet";
    throw new Error(`cannot load the worklet ${url} (${cause}); ${advice}`, { cause });
  }
}

export class EchoCancellerNode extends WorkletNode {
  #description;
  #latency;
  #stats;
  #closed = false;

  /** @param {symbol} token @param {BaseAudioContext} context @param {object} setup @param {Opening} opening */
  constructor(token, context, setup, opening) {
    if (token !== CREATING)
      throw new TypeError("make an EchoCancellerNode with await EchoCancellerNode.create(context)");
    super(context, "rtaec", {
      numberOfInputs: 2,
      outputChannelCount: [opening.outputs],
      channelInterpretation: "discrete",
      processorOptions: { ...setup, statsBytes: STATS_BYTES },
    });
    this.#description = opening.description;
    this.#latency = opening.latency;
    this.#stats = opening.stats;
    this.port.onmessage = ({ data }) => this.#receive(data);
    this.addEventListener("processorerror", () => this.#fail("its processor has thrown an error"));
  }

  /** @param {BaseAudioContext} context @param {NodeOptions} options */
  static async create(context, options = {}) {
    if (typeof context?.createGain !== "function") {
      throw new TypeError(`context must be an AudioContext or an OfflineAudioContext, not ${shown(context)}`);
    }
    if (!context.audioWorklet) throw new Error("this page has no AudioWorklet; serve it over https, or from localhost");
    if (context.state === "closed") throw new Error("this AudioContext is closed; make another");
    checkKeys(options, ["loudspeakers", "microphones", "preset", "wasm", "worklet"], "option");
    const { loudspeakers = 1, microphones = 1, preset = "default" } = options;
    const form = { sampleRate: context.sampleRate, loudspeakers, microphones, preset };
    const { bytes, module } = await compile(options.wasm);
    const opening = await rehearse(module, form);
    // Without the query, Vite may turn the file into a data: URL, which a strict policy refuses.
    await addWorklet(context, options.worklet ?? new URL("./worklet.js?no-inline", import.meta.url));
    const node = new EchoCancellerNode(CREATING, context, { bytes, ...form }, opening);
    if (context.state === "running") await node.#started(); // otherwise a browser may not start it before playback
    return node;
  }

  /** @returns {Promise<void>} */
  #started() {
    const listening = new AbortController();
    const { signal } = listening;
    return new Promise((resolve, reject) => {
      this.addEventListener("error", (event) => reject(/** @type {ErrorEvent} */ (event).error), { signal });
      this.port.addEventListener("message", resolve, { signal });
      this.context.addEventListener("statechange", resolve, { signal });
    })
      .then(() => {})
      .finally(() => listening.abort());
  }

  /** @param {{ failure?: string, latency: number, stats: Uint8Array }} report */
  #receive(report) {
    if (report.failure !== undefined) return this.#fail(report.failure);
    const wasTalking = this.talking;
    this.#latency = report.latency;
    this.#stats = statsFrom(report.stats, this.#description);
    if (this.talking !== wasTalking) this.dispatchEvent(new Event("talking"));
  }

  /** @param {string} reason */
  #fail(reason) {
    const error = new Error(`the echo canceller has stopped, because ${reason}; close this node, and create another`);
    this.dispatchEvent(new ErrorEvent("error", { error, message: error.message }));
  }

  /** @param {object} command */
  #send(command) {
    if (this.#closed) throw new Error("this EchoCancellerNode is closed; create another");
    this.port.postMessage(command);
  }

  get latency() {
    return this.#latency;
  }

  get talking() {
    return this.#stats.talking;
  }

  get stats() {
    return this.#stats;
  }

  /** @param {Settings} settings */
  set(settings) {
    this.#send({ set: checkedSettings(settings, this.#description) });
  }

  reset() {
    this.#send({ reset: true });
  }

  close() {
    if (this.#closed) return;
    this.#send({ close: true });
    this.#closed = true;
    this.port.onmessage = null;
    this.disconnect();
  }
}
