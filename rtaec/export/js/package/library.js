// The C library as WebAssembly: loading it, and turning its statuses and records into JavaScript's. Not public.

/** @import { Settings, Stats, StreamOptions, WasmSource } from "./index.js" */

/**
 * @typedef {object} Description What the export was built with.
 * @property {string} layouts
 * @property {[number, number]} farEndRates
 * @property {number} queueSeconds
 * @property {Record<string, [number, number]>} settings The range of each, by its key in C.
 * @property {string[]} warnings The codes, in the order of their bits.
 */

/** @typedef {{ bytes: ArrayBuffer, module: WebAssembly.Module }} Compiled */

// From rtaec.h: the statuses that are worded here, and the fields of rtaec_stats.
export const Status = { OK: 0, NO_MEMORY: 2, NO_LAYOUT: 5, QUEUE_FULL: 7, MIXED_FAR_ENDS: 8 };
export const STATS_BYTES = 104;
const NUMBERS = [
  "seconds",
  "erleDb",
  "linearErleDb",
  "delayMs",
  "driftPpm",
  "convergence",
  "nearEndActivity",
  "micDbfs",
  "farEndDbfs",
  "outputDbfs",
  "bankBenefitDb",
];
const [CLIPPED_AT, WARNINGS_AT, TALKING_AT, BANK_HELPING_AT] = [88, 96, 100, 101];

// The smallest module with a SIMD instruction: one function, which splats a zero.
const SIMD_PROBE = [
  0, 97, 115, 109, 1, 0, 0, 0, 1, 5, 1, 96, 0, 1, 123, 3, 2, 1, 0, 10, 8, 1, 6, 0, 65, 0, 253, 15, 11,
];
const LARGEST_INT = 2 ** 31 - 1;
const NO_MEMORY = "rtaec is out of memory, of which all its streams share 4 GB at most; close() those that have ended";

/** @type {Map<WasmSource, Promise<Compiled>>} */
const compilations = new Map();

/** For an error's message. @param {any} value */
export function shown(value) {
  if (typeof value === "string") return JSON.stringify(value.slice(0, 40));
  return Object(value) === value ? `an object of type ${value.constructor?.name ?? "Object"}` : String(value);
}

/** @param {URL | string} url @returns {Promise<ArrayBuffer>} */
async function read(url) {
  const runtime = /** @type {any} */ (globalThis).process;
  if (runtime?.versions?.node && !/^(https?|blob|data|app):/.test(String(url))) {
    const name = "node:fs/promises"; // in a variable, so that bundlers for the browser leave it alone
    const { readFile } = await import(/* @vite-ignore */ /* webpackIgnore: true */ name);
    return new Uint8Array(await readFile(String(url).startsWith("file:") ? new URL(url) : url)).buffer;
  }
  const response = await fetch(url);
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.arrayBuffer();
}

/** @param {WasmSource} source @returns {Promise<ArrayBuffer>} */
async function bytesOf(source) {
  if (source instanceof ArrayBuffer) return source.slice(0);
  if (ArrayBuffer.isView(source))
    return new Uint8Array(source.buffer, source.byteOffset, source.byteLength).slice().buffer;
  if (typeof source !== "string" && !(source instanceof URL)) {
    throw new TypeError(`wasm must be the URL or the bytes of rtaec.wasm, not ${shown(source)}`);
  }
  try {
    return await read(source);
  } catch (cause) {
    throw new Error(`cannot load ${source} (${cause}); give the URL or the bytes of rtaec.wasm as the option wasm`, {
      cause,
    });
  }
}

/** @param {WasmSource} source @returns {Promise<Compiled>} */
async function compileAnew(source) {
  if (!globalThis.WebAssembly?.validate(Uint8Array.from(SIMD_PROBE))) {
    throw new Error("rtaec needs WebAssembly with SIMD; use Chrome 91, Firefox 89, Safari 16.4, Node 20, or later");
  }
  const bytes = await bytesOf(source);
  if (!WebAssembly.validate(bytes)) {
    throw new Error(
      "what was loaded as rtaec.wasm is not that file; with Vite, put rtaec in optimizeDeps.exclude, " +
        "or else give its URL as the option wasm",
    );
  }
  try {
    return { bytes, module: await WebAssembly.compile(bytes) };
  } catch (cause) {
    throw new Error(`cannot compile rtaec.wasm; a content security policy must allow 'wasm-unsafe-eval' (${cause})`, {
      cause,
    });
  }
}

/** Once for each source, unless it fails. @param {WasmSource} [source] */
export function compile(source = new URL("./rtaec.wasm", import.meta.url)) {
  const key = source instanceof URL ? source.href : source;
  let compilation = compilations.get(key);
  if (!compilation) {
    compilation = compileAnew(source);
    compilations.set(key, compilation);
    compilation.catch(() => compilations.delete(key));
  }
  return compilation;
}

/** @param {any} given @param {string[]} known @param {string} what */
export function checkKeys(given, known, what) {
  if (typeof given !== "object" || given === null) {
    throw new TypeError(`the ${what}s must be an object with keys from ${known.join(", ")}, not ${shown(given)}`);
  }
  const unknown = Object.keys(given).find((key) => !known.includes(key));
  if (unknown !== undefined) throw new TypeError(`there is no ${what} ${unknown}; choose from ${known.join(", ")}`);
}

/** @param {any} value @param {string} name */
export function checkWhole(value, name, low = 1, high = LARGEST_INT) {
  if (!Number.isInteger(value) || value < low || value > high) {
    const range = high === LARGEST_INT ? "a positive whole number" : `a whole number from ${low} to ${high}`;
    throw new (typeof value === "number" ? RangeError : TypeError)(`${name} must be ${range}, not ${shown(value)}`);
  }
}

/** As the keys and values of rtaec_set. @param {Settings} settings @param {Description} description */
export function checkedSettings(settings, description) {
  /** @type {Record<string, string>} */
  const keys = {};
  for (const key of Object.keys(description.settings)) keys[key.replace(/_(.)/g, (_, c) => c.toUpperCase())] = key;
  checkKeys(settings, Object.keys(keys), "setting");
  const given = Object.entries(settings).filter(([, value]) => value !== undefined);
  return given.map(([name, value]) => {
    const [low, high] = description.settings[keys[name]];
    const mayBeOff = name === "agcDbfs";
    if (value === null && mayBeOff) return { key: keys[name], value: Number.NaN };
    if (typeof value === "number" && value >= low && value <= high) return { key: keys[name], value };
    const wanted = `a number from ${low} to ${high}${mayBeOff ? ", or null" : ""}`;
    throw new (typeof value === "number" ? RangeError : TypeError)(`${name} must be ${wanted}, not ${shown(value)}`);
  });
}

/** @param {Uint8Array} bytes An rtaec_stats. @param {Description} description @returns {Stats} */
export function statsFrom(bytes, description) {
  const record = new DataView(bytes.buffer, bytes.byteOffset, STATS_BYTES);
  const numbers = Object.fromEntries(NUMBERS.map((name, index) => [name, record.getFloat64(8 * index, true)]));
  const mask = record.getUint32(WARNINGS_AT, true);
  const stats = {
    ...numbers,
    delayMs: Number.isNaN(numbers.delayMs) ? null : numbers.delayMs,
    clippedSamples: Number(record.getBigUint64(CLIPPED_AT, true)),
    talking: record.getUint8(TALKING_AT) !== 0,
    bankHelping: record.getUint8(BANK_HELPING_AT) !== 0,
    warningCodes: Object.freeze(description.warnings.filter((_, bit) => (mask >>> bit) & 1)),
  };
  return Object.freeze(/** @type {Stats} */ (stats));
}

/** One instance of the module, with one memory for all its streams. */
export class Library {
  #memory;
  #bytes = new Uint8Array(0);

  /** @param {WebAssembly.Instance} instance */
  constructor({ exports }) {
    /** The functions of rtaec.h. Pointers come back signed, so each needs `>>> 0`. */
    this.c = /** @type {Record<string, (...values: number[]) => number>} */ (exports);
    this.#memory = /** @type {WebAssembly.Memory} */ (exports.memory);
    this.c._initialize();
    /** @type {Description} */
    this.description = JSON.parse(this.#text(this.c.rtaec_description() >>> 0));
  }

  /** @param {WebAssembly.Module} module */
  static async instantiate(module) {
    return new Library(await WebAssembly.instantiate(module));
  }

  /** The whole memory. Do not keep it across a call that may allocate, since growth empties every view. */
  get bytes() {
    if (this.#bytes.length === 0) this.#bytes = new Uint8Array(this.#memory.buffer);
    return this.#bytes;
  }

  /** @param {number} address */
  #text(address) {
    return new TextDecoder().decode(this.bytes.subarray(address, this.bytes.indexOf(0, address)));
  }

  /**
   * Lend `use` so many bytes of the memory.
   * @template T @param {number} size @param {(address: number) => T} use
   */
  withRoom(size, use) {
    const address = size > LARGEST_INT ? 0 : this.c.rtaec_allocate(size + 1) >>> 0;
    if (!address) throw new RangeError(NO_MEMORY);
    try {
      return use(address);
    } finally {
      this.c.rtaec_free(address);
    }
  }

  /** @template T @param {string} text @param {(address: number) => T} use */
  withText(text, use) {
    const encoded = new TextEncoder().encode(`${text}\0`);
    return this.withRoom(encoded.length, (address) => {
      this.bytes.set(encoded, address);
      return use(address);
    });
  }

  /** @param {number} status */
  check(status) {
    if (status === Status.NO_MEMORY) throw new RangeError(NO_MEMORY);
    if (status !== Status.OK) throw new Error(this.#text(this.c.rtaec_status_text(status) >>> 0));
  }

  /** The address of a new stream. @param {Required<StreamOptions> & { sampleRate: number }} form */
  create({ sampleRate, loudspeakers, microphones, preset }) {
    for (const [name, value] of Object.entries({ sampleRate, loudspeakers, microphones })) checkWhole(value, name);
    if (typeof preset !== "string") throw new TypeError(`preset must be a string, not ${shown(preset)}`);
    return this.withRoom(4, (out) => {
      const status = this.withText(preset, (name) =>
        this.c.rtaec_create(sampleRate, loudspeakers, microphones, name, out),
      );
      if (status === Status.OK) return new DataView(this.bytes.buffer).getUint32(out, true);
      if (status === Status.NO_MEMORY) throw new RangeError(NO_MEMORY);
      const asked = `${sampleRate} Hz, ${loudspeakers} loudspeaker(s), ${microphones} microphone(s) and the preset ${preset}`;
      const options = `--rate ${sampleRate} --loudspeakers ${loudspeakers} --microphones ${microphones} --preset ${preset}`;
      const advice =
        status === Status.NO_LAYOUT
          ? `Export that with: rtaec export npm -o DIR ${options}, and create it as the default preset`
          : `No export can have it: ${this.#text(this.c.rtaec_status_text(status) >>> 0)}`;
      throw new RangeError(`this package has no layout for ${asked}; it holds ${this.description.layouts}. ${advice}`);
    });
  }

  /** @param {number} stream */
  stats(stream) {
    return this.withRoom(STATS_BYTES, (address) => {
      this.c.rtaec_get_stats(stream, address, STATS_BYTES);
      return statsFrom(this.bytes.subarray(address), this.description);
    });
  }
}
