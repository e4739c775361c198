// Playing speech through the visitor's loudspeaker, and cancelling its echo as it is recorded.

import { EchoCancellerNode } from "./package/web.js";
import { Player } from "./player.js";
import { fetched, nearestLoudspeakers } from "./recordings.js";
import { Problem } from "./section.js";

/** @import { Stats } from "./package/index.js" */
/** @import { Section } from "./section.js" */

const RAW = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
const SHOW_EVERY_MS = 100;
const LEAD_S = 0.3; // of recording before the speech
const SHORTEST_S = 2; // a shorter recording says nothing about the echo
const SILENT_DBFS = -90;
/** @type {Record<string, string>} By the name of the error. */
const REFUSALS = {
  NotAllowedError: "The microphone was not allowed. Allow it for this page in the address bar, and try again.",
  NotFoundError: "No microphone was found. Connect one, and try again.",
  NotReadableError: "The microphone could not be opened. Close any program that is using it, and try again.",
};

async function openMicrophone() {
  if (!navigator.mediaDevices) throw new Problem("A microphone needs a page that comes over https, or from 127.0.0.1.");
  try {
    return await navigator.mediaDevices.getUserMedia({ audio: RAW });
  } catch (/** @type {any} */ error) {
    throw new Problem(REFUSALS[error.name] ?? `The microphone could not be opened: ${error.message}.`);
  }
}

/** The scene's two voices, one after the other. @param {AudioContext} context */
async function speech(context) {
  const voices = await context.decodeAudioData(await (await fetched("scene-far-end.wav")).arrayBuffer());
  const buffer = context.createBuffer(1, 2 * voices.length, voices.sampleRate);
  for (const channel of [0, 1]) buffer.copyToChannel(voices.getChannelData(channel), 0, channel * voices.length);
  return new AudioBufferSourceNode(context, { buffer });
}

/** @param {Section} section @param {Stats} stats */
function showReadings(section, stats) {
  section.find(".readings").hidden = false;
  section.find("meter.far-end").value = stats.farEndDbfs;
  section.find("meter.mic").value = stats.micDbfs;
  section.find("meter.output").value = stats.outputDbfs;
  section.find(".delay").textContent = stats.delayMs === null ? "not found" : `${Math.round(stats.delayMs)} ms`;
  section.find(".removed").textContent = stats.delayMs === null ? "–" : `${Math.round(stats.erleDb)} dB`;
  section.find(".talking").textContent = stats.talking ? "yes" : "no";
  section.find(".talking").classList.toggle("on", stats.talking);
}

/** @param {Float32Array[]} pieces */
function joined(pieces) {
  const all = new Float32Array(pieces.reduce((sum, piece) => sum + piece.length, 0));
  let at = 0;
  for (const piece of pieces) {
    all.set(piece, at);
    at += piece.length;
  }
  return all;
}

/**
 * Nothing leads from the microphone to the loudspeaker but the recorder, whose output is silence.
 * @param {Section} section @param {AudioContext} context @param {MediaStream} microphone @param {AbortSignal} stopped
 */
async function record(section, context, microphone, stopped) {
  const canceller = await EchoCancellerNode.create(context, { loudspeakers: await nearestLoudspeakers(1) });
  await context.audioWorklet.addModule("recorder.js");
  const [playback, source] = [await speech(context), context.createMediaStreamSource(microphone)];
  const recorder = new AudioWorkletNode(context, "recorder", { numberOfInputs: 2, outputChannelCount: [1] });
  /** @type {Float32Array[][]} */
  const pieces = [];
  recorder.port.onmessage = ({ data }) => pieces.push(data);
  source.connect(canceller, 0, 0);
  playback.connect(canceller, 0, 1);
  playback.connect(context.destination);
  source.connect(recorder, 0, 0);
  canceller.connect(recorder, 0, 1);
  recorder.connect(context.destination);

  /** @type {Stats[]} */
  const history = [];
  const showing = setInterval(() => {
    history.push(canceller.stats);
    showReadings(section, canceller.stats);
  }, SHOW_EVERY_MS);
  try {
    stopped.throwIfAborted();
    section.say("Recording. After a few seconds, talk over the speech.");
    await new Promise((resolve, reject) => {
      playback.onended = resolve;
      stopped.onabort = resolve;
      microphone.getTracks()[0].onended = () =>
        reject(new Problem("The microphone was lost. Connect it, and try again."));
      canceller.addEventListener("error", ({ error }) => reject(error));
      playback.start(context.currentTime + LEAD_S);
    });
  } finally {
    clearInterval(showing);
    canceller.close();
  }
  const [before, late] = [0, 1].map((side) => joined(pieces.map((both) => both[side])));
  const after = late.subarray(canceller.latency);
  return { sound: { before: before.subarray(0, after.length), after, sampleRate: context.sampleRate }, history };
}

/** @param {Section} section @param {Stats[]} history @param {MediaTrackSettings} settings */
function conclude(section, history, settings) {
  const last = history.filter((stats) => stats.delayMs !== null).pop();
  const processed = Object.keys(RAW).some((key) => Reflect.get(settings, key));
  const notes = processed ? " The browser kept its own processing on, which spoils this test." : "";
  if (history.every((stats) => stats.micDbfs < SILENT_DBFS)) {
    section.say("The microphone gave only silence. Check that it is not muted, and try again.", true);
  } else if (!last) {
    section.say(`No echo was found. Take off any headphones, turn the volume up, and try again.${notes}`, true);
  } else {
    const clipped = last.warningCodes.includes("clipping") ? " The microphone clipped, so turn the volume down." : "";
    const figures = `came after ${Math.round(last.delayMs ?? 0)} ms, and ${Math.round(last.erleDb)} dB of it were removed`;
    section.say(`The echo ${figures}.${clipped}${notes}`);
  }
}

/** @param {Section} section @param {AbortSignal} stopped */
async function runTest(section, stopped) {
  section.say("Opening the microphone…");
  const microphone = await openMicrophone(); // first, since opening it can change the rate of the output
  const context = new AudioContext();
  try {
    await context.resume();
    const { sound, history } = await record(section, context, microphone, stopped);
    if (sound.after.length < SHORTEST_S * sound.sampleRate)
      throw new Problem("That was too short. Let it play for longer.");
    const player = section.show(sound);
    player.offerToSave("before", "Save the microphone", "microphone.wav");
    player.offerToSave("after", "Save the cleaned sound", "cleaned.wav");
    conclude(section, history, microphone.getTracks()[0].getSettings());
  } finally {
    for (const track of microphone.getTracks()) track.stop();
    await context.close();
  }
}

/** @param {Section} section */
export function offerLoudspeaker(section) {
  const button = section.find(".start");
  const label = button.textContent;
  /** @type {AbortController | undefined} */
  let running;
  button.addEventListener("click", async () => {
    if (running) return running.abort(new Problem("Stopped."));
    running = new AbortController();
    button.textContent = "Stop";
    Player.playing?.pause();
    section.clear();
    await runTest(section, running.signal).catch((error) => section.complain(error));
    running = undefined;
    button.textContent = label;
    section.find(".readings").hidden = true;
  });
}
