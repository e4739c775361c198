// What only JavaScript can get wrong. test_package.py runs this with --expose-gc, in a project that has the package.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Worker } from "node:worker_threads";
import { EchoCanceller } from "rtaec";

const MEGABYTE = 2 ** 20;
const tone = (frames) => Float32Array.from({ length: frames }, (_, i) => 0.1 * Math.sin(i / 9));
const instances = [];
const { instantiate } = WebAssembly;
WebAssembly.instantiate = async (...given) => {
  instances.push(await instantiate(...given));
  return instances.at(-1);
};
const memoryMb = () => instances[0].exports.memory.buffer.byteLength / MEGABYTE;
const many = (count) => Promise.all(Array.from({ length: count }, () => EchoCanceller.create()));

test("the module imports nothing", () => {
  const module = new WebAssembly.Module(readFileSync("node_modules/rtaec/rtaec.wasm"));
  assert.deepEqual(WebAssembly.Module.imports(module), []);
});

test("a result has the type of the microphone, and outlives later calls and a growth of the memory", async () => {
  const aec = await EchoCanceller.create();
  const first = aec.process(tone(4000));
  const copy = first.slice();
  aec.process(tone(2 ** 21));
  assert.ok(copy.some(Boolean));
  assert.deepEqual(first, copy);
  assert.ok(aec.process(new Int16Array(10), tone(10)) instanceof Int16Array);
  const unaligned = Buffer.alloc(21).subarray(1);
  assert.ok(Buffer.isBuffer(aec.process(unaligned, unaligned)));
  aec.close();
});

test("streams share one instance, and closed or forgotten ones give their memory back", async () => {
  for (const aec of await many(200)) aec.close();
  const afterOneRound = memoryMb();
  for (let round = 0; round < 3; round++) {
    await many(200);
    for (let turn = 0; turn < 5; turn++) await sleep(20).then(globalThis.gc);
  }
  assert.equal(instances.length, 1);
  assert.ok(memoryMb() < 1.1 * afterOneRound, `${memoryMb()} MB after ${afterOneRound}`);
});

test("it runs in a worker", async () => {
  const program = `import("rtaec").then(async ({ EchoCanceller }) =>
    require("node:worker_threads").parentPort.postMessage((await EchoCanceller.create()).latency))`;
  assert.deepEqual(await once(new Worker(program, { eval: true }), "message"), [
    (await EchoCanceller.create()).latency,
  ]);
});

test("each mistake is named, and changes nothing", async () => {
  const [aec, twin, closed] = await many(3);
  closed.close();
  closed.close();
  const mistakes = [
    [() => EchoCanceller.create({ sampleRate: 22050 }), /rtaec export npm .*--rate 22050/],
    [() => EchoCanceller.create({ sampleRate: "16000" }), /sampleRate must be/],
    [() => EchoCanceller.create({ rate: 16000 }), /no option rate; .*sampleRate/],
    [() => EchoCanceller.create({ wasm: "nowhere.wasm" }), /cannot load nowhere.wasm/],
    [() => EchoCanceller.create({ wasm: new Uint8Array(8) }), /is not that file/],
    [() => new EchoCanceller(), /EchoCanceller.create/],
    [() => aec.process([0, 0]), /Float32Array.*Array/],
    [() => aec.process(Buffer.alloc(3)), /3 bytes/],
    [() => aec.process(tone(3), tone(4)), /3 frames but farEnd has 4/],
    [() => aec.set({ suppression: 3, denoiseDb: 99 }), /denoiseDb must be a number from 0 to 40/],
    [() => aec.set({ tailMs: 100 }), /no setting tailMs/],
    [() => aec.queueFarEnd(tone(10), 5), /sampleRate/],
    [() => aec.queueFarEnd(new Int16Array(601 * 8000), 8000), /600 s/],
    [() => closed.process(tone(1)), /closed/],
  ];
  for (const [call, words] of mistakes) await assert.rejects(async () => call(), words);
  assert.deepEqual(aec.process(tone(8000), tone(8000)), twin.process(tone(8000), tone(8000)));
  aec.queueFarEnd(tone(10));
  assert.throws(() => aec.feedFarEnd(tone(10)), /reset\(\) between them/);
});

test("an engine without SIMD is told what it lacks", async (context) => {
  context.mock.method(WebAssembly, "validate", () => false);
  await assert.rejects(EchoCanceller.create({ wasm: new Uint8Array(1) }), /SIMD/);
});
