// Reading audio files, and having a worker clean them.

import { Problem } from "./section.js";
import { wavRate } from "./wav.js";

/** @import { Stats } from "./package/index.js" */
/** @import { Sound } from "./player.js" */

const USUAL_RATE = 48000; // of a file that is not WAV, since a browser does not tell a file's own

/** @type {Promise<{ rates: number[], loudspeakers: number[] }> | undefined} */
let layouts;

/** @param {string} name */
export async function fetched(name) {
  const response = await fetch(name);
  if (!response.ok) throw new Problem(`The page's file ${name} is missing. Export the page again.`);
  return new File([await response.blob()], name);
}

function builtIn() {
  layouts ??= fetched("layouts.json").then(async (file) => JSON.parse(await file.text()));
  return layouts;
}

/** The least of the built-in values that is enough, or else the greatest. @param {number[]} values @param {number} wanted */
function fitting(values, wanted) {
  return values.find((value) => value >= wanted) ?? values[values.length - 1];
}

/** @param {File} file */
export async function nearestRate(file) {
  return fitting((await builtIn()).rates, (await wavRate(file)) ?? USUAL_RATE);
}

/** @param {number} channels */
export async function nearestLoudspeakers(channels) {
  return fitting((await builtIn()).loudspeakers, channels);
}

/** @param {File} file @param {number} rate */
export async function decode(file, rate) {
  try {
    return await new OfflineAudioContext(1, 1, rate).decodeAudioData(await file.arrayBuffer());
  } catch {
    throw new Problem(`${file.name} cannot be read as audio. Try a WAV, FLAC or MP3 file, or a shorter one.`);
  }
}

/**
 * Of the microphone, the first channel is cleaned.
 * @param {AudioBuffer} mic @param {AudioBuffer} farEnd
 * @param {{ signal?: AbortSignal, progress?: (share: number) => void }} options
 * @returns {Promise<Sound & { stats: Stats, echoFound: boolean }>}
 */
export async function clean(mic, farEnd, { signal, progress } = {}) {
  const [before, sampleRate] = [mic.getChannelData(0), mic.sampleRate];
  const loudspeakers = await nearestLoudspeakers(farEnd.numberOfChannels);
  const played = Array.from({ length: farEnd.numberOfChannels }, (_, channel) => farEnd.getChannelData(channel));
  signal?.throwIfAborted();
  const worker = new Worker("cleaner.js", { type: "module" });
  try {
    return await new Promise((resolve, reject) => {
      signal?.addEventListener("abort", () => reject(signal.reason));
      worker.onerror = () => reject(new Problem("The canceller could not be started. Try a newer browser."));
      worker.onmessage = ({ data }) => {
        if (data.error) reject(new Error(data.error));
        else if (data.after) resolve({ before, sampleRate, ...data });
        else progress?.(data.share);
      };
      worker.postMessage({ mic: before, played, sampleRate, loudspeakers });
    });
  } finally {
    worker.terminate();
  }
}
