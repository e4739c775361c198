// Makes the calls that test_package.py sends on standard input, and prints their results. Both are JSON.

import { readFileSync } from "node:fs";
import { EchoCanceller } from "rtaec";

const TYPES = { float32: Float32Array, int16: Int16Array };
const camel = (name) => name.replace(/_(.)/g, (_, letter) => letter.toUpperCase());

function unpacked(value) {
  return value?.dtype ? new TYPES[value.dtype](new Uint8Array(Buffer.from(value.bytes, "base64")).buffer) : value;
}

function packed(value) {
  if (!ArrayBuffer.isView(value)) return value ?? null;
  const dtype = value instanceof Int16Array ? "int16" : "float32";
  return { dtype, bytes: Buffer.from(value.buffer).toString("base64") };
}

const { form, calls } = JSON.parse(readFileSync(0, "utf8"));
const [sampleRate, loudspeakers, microphones, preset] = form;
const aec = await EchoCanceller.create({ sampleRate, loudspeakers, microphones, preset });
const results = calls.map(([name, ...given]) => {
  const result = name === "set" ? aec.set({ [camel(given[0])]: given[1] }) : aec[camel(name)](...given.map(unpacked));
  return [packed(result), aec.talking, aec.latency];
});
console.log(JSON.stringify({ results, stats: aec.stats }));
