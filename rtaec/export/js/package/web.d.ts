import type { Settings, Stats, StreamOptions, WasmSource } from "./index.js";

export type { Settings, Stats } from "./index.js";

export interface NodeOptions extends StreamOptions {
  /** By default, the file beside this module. */
  wasm?: WasmSource;
  /** The URL of worklet.js; by default, the file beside this module. */
  worklet?: URL | string;
}

export interface EchoCancellerNodeEventMap extends AudioWorkletNodeEventMap {
  /** `talking` has changed. */
  talking: Event;
  /** The node has failed, and is silent from now on. */
  error: ErrorEvent;
}

/**
 * Removes the echo in a Web Audio graph, at the context's own rate. Input 0 is the microphone, and input 1 the far end:
 * connect to it all that the page plays. The output is the clean microphone.
 */
export class EchoCancellerNode extends AudioWorkletNode {
  private constructor();
  /** Do this before playback starts, since it holds the audio thread up for a moment. */
  static create(context: BaseAudioContext, options?: NodeOptions): Promise<EchoCancellerNode>;

  /** Frames by which the output lags the input. */
  readonly latency: number;
  /** Someone is saying words: the cue for barge-in. */
  readonly talking: boolean;
  /** Renewed ten times a second. */
  readonly stats: Stats;

  /** Change settings in mid-stream, without a click. */
  set(settings: Settings): void;
  /** Forget the stream so far, as after a change of devices. */
  reset(): void;
  /** Disconnect the output, and free the node's memory. */
  close(): void;

  addEventListener<Type extends keyof EchoCancellerNodeEventMap>(
    type: Type,
    listener: (this: EchoCancellerNode, event: EchoCancellerNodeEventMap[Type]) => unknown,
    options?: boolean | AddEventListenerOptions,
  ): void;
  addEventListener(
    type: string,
    listener: EventListenerOrEventListenerObject,
    options?: boolean | AddEventListenerOptions,
  ): void;
}
