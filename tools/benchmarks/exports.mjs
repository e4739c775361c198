// One stream through rtaec's WebAssembly, and through AEC3's. exports.py runs it: node exports.mjs PACKAGE RATE FILE
// FILE is as for exports.c. It prints the least seconds of CPU per second of audio, of each.

import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";

const [PASSES, PIECES_PER_S] = [5, 100];
const { EchoCanceller } = await import(pathToFileURL(`${process.argv[2]}/index.js`));
const { AEC3 } = await createRequire(import.meta.url)("@ennuicastr/webrtcaec3.js")();
const sampleRate = Number(process.argv[3]);
const audio = Float32Array.from(new Int16Array(new Uint8Array(readFileSync(process.argv[4])).buffer), (x) => x / 32768);
const [frames, piece] = [audio.length / 2, sampleRate / PIECES_PER_S];

function load(clean) {
  const began = process.cpuUsage();
  for (let at = 0; at + piece <= frames; at += piece) {
    clean(audio.subarray(at, at + piece), audio.subarray(frames + at, frames + at + piece));
  }
  const { user, system } = process.cpuUsage(began);
  return (user + system) / 1e6 / (frames / sampleRate);
}

const [ours, theirs] = [[], []];
for (let pass = 0; pass < PASSES; pass++) {
  const [aec, peer] = [await EchoCanceller.create({ sampleRate }), new AEC3(sampleRate, 1, 1)];
  ours.push(load((mic, farEnd) => aec.process(mic, farEnd)));
  theirs.push(
    load((mic, farEnd) => {
      peer.analyze([farEnd]);
      peer.process([new Float32Array(peer.processSize([mic]))], [mic]);
    }),
  );
}
console.log(Math.min(...ours), Math.min(...theirs));
