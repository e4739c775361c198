// A worker that cleans one recording, so that the page stays responsive.

import { EchoCanceller } from "./package/index.js";

const PIECE_S = 2; // between reports of progress

/**
 * Interleaved, and padded with silence. Extra channels are mixed into the loudspeakers, and missing ones are repeated.
 * @param {Float32Array[]} played @param {number} start @param {number} frames @param {number} loudspeakers
 */
function farEndPiece(played, start, frames, loudspeakers) {
  const piece = new Float32Array(frames * loudspeakers);
  const count = Math.max(played.length, loudspeakers);
  for (let channel = 0; channel < count; channel++) {
    const samples = played[channel % played.length].subarray(start, start + frames);
    for (let i = 0; i < samples.length; i++) {
      piece[i * loudspeakers + (channel % loudspeakers)] += (samples[i] * loudspeakers) / count;
    }
  }
  return piece;
}

/** @param {{ mic: Float32Array, played: Float32Array[], sampleRate: number, loudspeakers: number }} job */
async function clean({ mic, played, sampleRate, loudspeakers }) {
  const aec = await EchoCanceller.create({ sampleRate, loudspeakers });
  const after = new Float32Array(mic.length);
  let position = -aec.latency;
  let echoFound = false;

  /** @param {Float32Array} piece */
  function keep(piece) {
    const start = Math.max(0, position);
    if (start < after.length) after.set(piece.subarray(start - position, after.length - position), start);
    position += piece.length;
  }

  for (let start = 0; start < mic.length; start += PIECE_S * sampleRate) {
    const [heard, latency] = [mic.subarray(start, start + PIECE_S * sampleRate), aec.latency];
    keep(aec.process(heard, farEndPiece(played, start, heard.length, loudspeakers)));
    position -= aec.latency - latency; // so that what follows a growth of the latency stays in step
    echoFound ||= aec.stats.delayMs !== null;
    postMessage({ share: (start + heard.length) / mic.length });
  }
  const { stats } = aec;
  keep(aec.flush());
  postMessage({ after, stats, echoFound }, { transfer: [after.buffer] });
}

self.onmessage = ({ data }) => clean(data).catch((error) => postMessage({ error: error.message }));
