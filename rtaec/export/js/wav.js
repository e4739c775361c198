// The little of the WAV format that the page needs: browsers decode it, but cannot write it or tell its rate.

const HEADER_BYTES = 44;
const SEARCHED_BYTES = 4096; // the format's chunk comes early, though not always first
const FULL_SCALE = 2 ** 15;

/** Undefined for another kind of file. @param {File} file */
export async function wavRate(file) {
  const start = await file
    .slice(0, SEARCHED_BYTES)
    .arrayBuffer()
    .catch(() => new ArrayBuffer(0));
  const text = String.fromCharCode(...new Uint8Array(start));
  const format = text.indexOf("fmt ");
  if (text.slice(8, 12) !== "WAVE" || format < 0 || format + 16 > text.length) return undefined;
  return new DataView(start).getUint32(format + 12, true);
}

/** Mono, with 16 bits. @param {Float32Array} samples @param {number} rate */
export function wavFile(samples, rate) {
  const file = new DataView(new ArrayBuffer(HEADER_BYTES + 2 * samples.length));
  new TextEncoder().encodeInto("RIFF....WAVEfmt ....................data", new Uint8Array(file.buffer));
  file.setUint32(4, file.byteLength - 8, true);
  file.setUint32(16, 16, true); // bytes of the format
  file.setUint16(20, 1, true); // PCM
  file.setUint16(22, 1, true); // channels
  file.setUint32(24, rate, true);
  file.setUint32(28, 2 * rate, true); // bytes per second
  file.setUint16(32, 2, true); // bytes per frame
  file.setUint16(34, 16, true); // bits per sample
  file.setUint32(40, 2 * samples.length, true);
  for (let i = 0; i < samples.length; i++) {
    const whole = Math.max(-FULL_SCALE, Math.min(FULL_SCALE - 1, Math.round(samples[i] * FULL_SCALE)));
    file.setInt16(HEADER_BYTES + 2 * i, whole, true);
  }
  return new Blob([file], { type: "audio/wav" });
}
