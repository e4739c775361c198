// Cleaning the visitor's own recording.

import { clean, decode, nearestRate } from "./recordings.js";

/** @import { Section } from "./section.js" */

const NO_ECHO =
  "No echo of that far end was found in the microphone. Check that the files belong together, and are not swapped.";

/** @param {HTMLInputElement} input */
function acceptDrops(input) {
  const area = /** @type {HTMLElement} */ (input.closest(".drop"));
  area.addEventListener("dragover", () => area.classList.add("over"));
  area.addEventListener("dragleave", () => area.classList.remove("over"));
  area.addEventListener("drop", ({ dataTransfer }) => {
    area.classList.remove("over");
    if (!dataTransfer?.files.length) return;
    const first = new DataTransfer();
    first.items.add(dataTransfer.files[0]);
    input.files = first.files;
    input.dispatchEvent(new Event("change"));
  });
}

/** @param {Section} section @param {File} mic @param {File} farEnd @param {AbortSignal} signal */
async function cleanFiles(section, mic, farEnd, signal) {
  const bar = section.find("progress");
  bar.removeAttribute("value");
  bar.hidden = false;
  section.say("Reading the files…");
  const rate = await nearestRate(mic);
  const [heard, played] = await Promise.all([decode(mic, rate), decode(farEnd, rate)]);
  signal.throwIfAborted();
  section.say("Cleaning…");
  const result = await clean(heard, played, { signal, progress: (share) => bar.setAttribute("value", share) });
  section.show(result).offerToSave("after", "Download the cleaned WAV", `${mic.name.replace(/\.\w+$/, "")}-clean.wav`);
  if (!result.echoFound) return section.say(NO_ECHO, true);
  const channels = heard.numberOfChannels > 1 ? " The microphone's first channel was used." : "";
  section.say(`Done. By the end, ${Math.round(result.stats.erleDb)} dB of echo were removed.${channels}`);
}

/** @param {Section} section */
export function offerFiles(section) {
  /** @type {HTMLInputElement[]} */
  const inputs = [section.find("input.mic"), section.find("input.far-end")];
  let job = new AbortController();

  async function begin() {
    job.abort();
    job = new AbortController();
    const { signal } = job;
    const [mic, farEnd] = inputs.map((input) => input.files?.[0]);
    section.clear();
    try {
      if (mic && farEnd) await cleanFiles(section, mic, farEnd, signal);
      else section.say(`Now add the ${mic ? "far end" : "microphone"}'s file.`);
    } catch (error) {
      if (!signal.aborted) section.complain(error);
    }
    if (!signal.aborted) section.find("progress").hidden = true;
  }

  for (const input of inputs) {
    acceptDrops(input);
    input.addEventListener("change", begin);
  }
  // A file that misses its area would otherwise replace the page.
  for (const type of ["dragover", "drop"]) addEventListener(type, (event) => event.preventDefault());
}
