// What every section of the page has: a sentence on how things stand, and a place for a result.

import { Player } from "./player.js";

/** @import { Sound } from "./player.js" */

/** An error whose message is a sentence for the visitor. */
export class Problem extends Error {}

export class Section {
  /** @type {Player | undefined} */
  #player;

  /** @param {string} id */
  constructor(id) {
    this.element = /** @type {HTMLElement} */ (document.getElementById(id));
  }

  /** @param {string} selector @returns {any} */
  find(selector) {
    return this.element.querySelector(selector);
  }

  /** @param {string} sentence */
  say(sentence, isProblem = false) {
    this.find(".status").textContent = sentence;
    this.find(".status").classList.toggle("problem", isProblem);
  }

  /** @param {any} error */
  complain(error) {
    this.say(error instanceof Problem ? error.message : `That did not work: ${error?.message ?? error}.`, true);
  }

  /** @param {Sound} sound */
  show(sound) {
    this.clear();
    this.#player = new Player(this.find(".result"), this.element.id, sound);
    return this.#player;
  }

  clear() {
    this.#player?.remove();
    this.#player = undefined;
  }
}
