// The built-in scene, which is cleaned here as any other recording is.

import { clean, decode, fetched, nearestRate } from "./recordings.js";

/** @import { Section } from "./section.js" */

/** @param {Section} section */
export async function showScene(section) {
  try {
    const [mic, farEnd] = await Promise.all([fetched("scene-mic.wav"), fetched("scene-far-end.wav")]);
    const rate = await nearestRate(mic);
    const [heard, played] = await Promise.all([decode(mic, rate), decode(farEnd, rate)]);
    section.show(await clean(heard, played));
    section.say("");
  } catch (error) {
    section.complain(error);
  }
}
