// The node and the demo page in headless Chromium. test_package.py runs this in a project that has the package.
// DEMO_URL is the page, and SCREENSHOTS an optional folder for pictures of it.

import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { after, test } from "node:test";
import { chromium } from "playwright-core";
import { build, preview } from "vite";

const { DEMO_URL, CHROMIUM, SCREENSHOTS } = process.env;
const browser = await chromium.launch({
  executablePath: CHROMIUM,
  args: ["--autoplay-policy=no-user-gesture-required"],
});
after(() => browser.close());

/** A page on which any error, and any request to another server, fails the test. */
async function opened(context, url, prepare, options = {}) {
  const page = await browser.newPage(options);
  const problems = [];
  page.on("pageerror", (error) => problems.push(String(error)));
  page.on("request", (request) => request.url().includes(new URL(url).host) || problems.push(request.url()));
  context.after(() => page.close().then(() => assert.deepEqual(problems, [])));
  if (prepare) await page.addInitScript(...prepare);
  await page.goto(url);
  return page;
}

const says = (page, section, words) => page.locator(`#${section} .status`, { hasText: words }).waitFor();
const pictured = (page, name) => SCREENSHOTS && page.screenshot({ path: `${SCREENSHOTS}/${name}.png`, fullPage: true });

async function saved(page, text, path) {
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByText(text).click()]);
  await download.saveAs(path);
}

/** In the page: a microphone with a hum of its own, which hears all that is played at this gain, 60 ms later. */
function simulateRoom(gain) {
  const room = new AudioContext();
  const [mic, air] = [room.createMediaStreamDestination(), new DelayNode(room, { delayTime: 0.06 })];
  const hum = new OscillatorNode(room, { frequency: 15000 });
  const played = new AnalyserNode(room);
  air.connect(new GainNode(room, { gain })).connect(mic);
  hum.connect(new GainNode(room, { gain: 0.0005 })).connect(mic);
  hum.start();
  const { connect } = AudioNode.prototype;
  AudioNode.prototype.connect = function (target, ...rest) {
    if (target instanceof AudioDestinationNode) {
      const loudspeaker = connect.call(this, this.context.createMediaStreamDestination());
      const sound = room.createMediaStreamSource(loudspeaker.stream);
      sound.connect(air);
      sound.connect(played);
    }
    return connect.call(this, target, ...rest);
  };
  navigator.mediaDevices.getUserMedia = async ({ audio }) => {
    window.asked = audio;
    return mic.stream.clone();
  };
  window.playedHumDb = () => {
    const levels = new Float32Array(played.frequencyBinCount);
    played.getFloatFrequencyData(levels);
    return levels[Math.round((15000 / room.sampleRate) * played.fftSize)];
  };
}

test("the scene plays, and switches by keyboard, on a phone's width", async (context) => {
  const page = await opened(context, DEMO_URL, undefined, { viewport: { width: 360, height: 740 } });
  await page.locator("#scene .play").waitFor();
  for (const key of ["Tab", "Enter", "Tab", "ArrowRight"]) await page.keyboard.press(key);
  await page.locator("#scene .time", { hasText: "0:01 /" }).waitFor();
  assert.equal(await page.locator("#scene figure.after.heard").count(), 1);
  const pictures = await page.locator("#scene canvas").evaluateAll((all) => all.map((each) => each.toDataURL()));
  assert.ok(pictures[0].length > 10000 && pictures[0] !== pictures[1]);
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
  await pictured(page, "phone");
});

test("a loudspeaker's echo is measured and removed, and the microphone is never played", async (context) => {
  const page = await opened(context, DEMO_URL, [simulateRoom, 0.5]);
  await page.click("#loudspeaker .start");
  await page.locator("#loudspeaker .removed", { hasText: /^[2-9]\d dB/ }).waitFor();
  assert.deepEqual(Object.values(await page.evaluate(() => window.asked)), [false, false, false]);
  assert.ok((await page.evaluate(() => window.playedHumDb())) < -100);
  await page.waitForTimeout(4000);
  await pictured(page, "recording");
  await page.click("#loudspeaker .start");
  await says(page, "loudspeaker", /came after \d+ ms/);
  await saved(page, "Save the microphone", "heard.wav");
  await saved(page, "Save the cleaned sound", "heard-clean.wav");
  await pictured(page, "recorded");
});

test("headphones get a sentence", async (context) => {
  const page = await opened(context, DEMO_URL, [simulateRoom, 0]);
  await page.click("#loudspeaker .start");
  await says(page, "loudspeaker", "Recording");
  await page.waitForTimeout(4000);
  await page.click("#loudspeaker .start");
  await says(page, "loudspeaker", "No echo was found");
});

for (const [name, words] of [
  ["NotAllowedError", "was not allowed"],
  ["NotFoundError", "No microphone"],
]) {
  test(`${name} gets a sentence`, async (context) => {
    const refuse = (name) => {
      navigator.mediaDevices.getUserMedia = () => Promise.reject(new DOMException("", name));
    };
    const page = await opened(context, DEMO_URL, [refuse, name]);
    await page.click("#loudspeaker .start");
    await says(page, "loudspeaker", words);
  });
}

test("two files are cleaned, and wrong ones get a sentence", async (context) => {
  const page = await opened(context, DEMO_URL);
  await page.setInputFiles("#files input.mic", "package.json");
  await says(page, "files", "Now add the far end");
  await page.setInputFiles("#files input.far-end", "far_end.wav");
  await says(page, "files", "package.json cannot be read");
  await page.setInputFiles("#files input.mic", "voice.wav");
  await says(page, "files", "No echo");
  const drop = await page.evaluateHandle(
    (bytes) => {
      const transfer = new DataTransfer();
      transfer.items.add(new File([Uint8Array.from(bytes)], "mic.wav"));
      return transfer;
    },
    [...readFileSync("mic.wav")],
  );
  await page.dispatchEvent("#files .drop", "drop", { dataTransfer: drop });
  await says(page, "files", "Done");
  await saved(page, "Download the cleaned WAV", "mic-clean.wav");
  await pictured(page, "files");
});

/** In the page: clean the two files offline. The far end's source ends early, which leaves its input empty. */
async function rendered(renderSizeHint) {
  const { EchoCancellerNode } = window.rtaec ?? (await import("./package/web.js"));
  const context = new OfflineAudioContext({ length: 8 * 16000, sampleRate: 16000, renderSizeHint });
  const node = await EchoCancellerNode.create(context);
  for (const [input, bytes] of window.sounds.entries()) {
    const source = new AudioBufferSourceNode(context, {
      buffer: await context.decodeAudioData(Uint8Array.from(bytes).buffer),
    });
    source.connect(node, 0, input);
    source.start(0, 0, input ? 7 : 8);
  }
  node.connect(context.destination);
  return [...(await context.startRendering()).getChannelData(0)];
}

const withSounds = [
  (sounds) => Object.assign(window, { sounds }),
  ["mic.wav", "far_end.wav"].map((name) => [...readFileSync(name)]),
];

test("the node takes any quantum, with no bundler and with Vite", async (context) => {
  writeFileSync("index.html", '<script type="module" src="/main.js"></script>');
  writeFileSync("main.js", 'import * as rtaec from "rtaec/web"; window.rtaec = rtaec;');
  await build({ logLevel: "error" });
  const headers = { "Content-Security-Policy": "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'" };
  const server = await preview({ logLevel: "error", preview: { host: "127.0.0.1", port: 0, headers } });
  context.after(() => server.close());
  const plain = await (await opened(context, DEMO_URL, withSounds)).evaluate(rendered, 128);
  const bundled = await (await opened(context, server.resolvedUrls.local[0], withSounds)).evaluate(rendered, 700);
  assert.deepEqual(bundled, plain);
  writeFileSync("rendered.raw", Float32Array.from(plain));
});

test("the node goes on while the page is blocked, and reports a failure as an event", async (context) => {
  const page = await opened(context, DEMO_URL);
  const { seconds, message } = await page.evaluate(async () => {
    const { EchoCancellerNode } = await import("./package/web.js");
    const context = new AudioContext();
    await context.resume();
    const node = await EchoCancellerNode.create(context);
    node.connect(context.destination);
    await new Promise((resolve) => setTimeout(resolve, 300));
    for (const end = performance.now() + 2000; performance.now() < end; );
    await new Promise((resolve) => setTimeout(resolve, 100));
    const { seconds } = node.stats;
    node.port.postMessage({ set: [{ key: "nonsense", value: 0 }] });
    return { seconds, message: (await new Promise((resolve) => node.addEventListener("error", resolve))).message };
  });
  assert.ok(seconds > 1.5, `${seconds} s`);
  assert.match(message, /has stopped.*no such setting/);
});
