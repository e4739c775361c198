// A voice agent that says one reply, and stops when someone talks over it. Audio is raw, 16-bit and mono:
//
//   rtaec export npm -o rtaec-npm && npm install ./rtaec-npm
//   arecord -t raw -f S16_LE -r 16000 | node voice_agent.mjs reply.raw heard.raw | aplay -t raw -f S16_LE -r 24000
//
// reply.raw stands for a speech synthesiser's answer at 24 kHz, and heard.raw for the way to a recogniser.

import { createWriteStream, readFileSync } from "node:fs";
import { EchoCanceller } from "rtaec";

const [MIC_RATE, REPLY_RATE] = [16000, 24000];
const STEPS_PER_SECOND = 50;
const [MIC_BYTES, REPLY_BYTES] = [MIC_RATE, REPLY_RATE].map((rate) => (2 * rate) / STEPS_PER_SECOND);

if (process.argv.length !== 4) {
  console.error("usage: node voice_agent.mjs REPLY HEARD");
  process.exit(2);
}
let unplayed = readFileSync(process.argv[2]);
const recogniser = createWriteStream(process.argv[3]);
const aec = await EchoCanceller.create({ sampleRate: MIC_RATE });
aec.queueFarEnd(unplayed, REPLY_RATE); // before it is played; rtaec finds when it sounds

// The microphone paces the playback, so that little waits in the pipe when the reply is cut.
function step(mic) {
  recogniser.write(aec.process(mic));
  if (aec.talking && unplayed.length > 0) {
    unplayed = Buffer.alloc(0);
    console.error(`interrupted after ${aec.clearFarEnd().toFixed(1)} s of the reply`);
  }
  process.stdout.write(Buffer.concat([unplayed.subarray(0, REPLY_BYTES)], REPLY_BYTES)); // padded with silence
  unplayed = unplayed.subarray(REPLY_BYTES);
}

let waiting = Buffer.alloc(0);
for await (const piece of process.stdin) {
  for (waiting = Buffer.concat([waiting, piece]); waiting.length >= MIC_BYTES; waiting = waiting.subarray(MIC_BYTES)) {
    step(waiting.subarray(0, MIC_BYTES));
  }
}
recogniser.end(aec.flush());
aec.close();
