/** Interleaved frames. Full scale is 1 in a Float32Array. A Buffer, or any Uint8Array, holds 16-bit little-endian. */
export type Audio = Float32Array | Int16Array | Uint8Array;

/** The URL of rtaec.wasm, in Node also its path, or its bytes. */
export type WasmSource = URL | string | ArrayBuffer | ArrayBufferView;

/** Only the layouts that `rtaec export npm` has built in can be made. An error lists them. */
export interface StreamOptions {
  /** Channels of the far end; 1 by default. */
  loudspeakers?: number;
  /** 1 by default. */
  microphones?: number;
  preset?: "default" | "low-latency";
}

export interface Options extends StreamOptions {
  /** 16000 by default. */
  sampleRate?: number;
  /** By default, the file beside this module. */
  wasm?: WasmSource;
}

export interface Settings {
  /** Strength of the residual echo suppressor, 0 to 4; 1 by default. */
  suppression?: number;
  /** The share of that while someone talks, 0 to 1; 1 by default. */
  suppressionInTalk?: number;
  /** Lowers background noise by this much, 0 to 40; 0 by default. */
  denoiseDb?: number;
  /** Brings the voice to this level, -40 to -10. Null, the default, turns that off. */
  agcDbfs?: number | null;
}

export interface Stats {
  /** Processed so far. */
  readonly seconds: number;
  /** Echo removed in the last seconds of far end. */
  readonly erleDb: number;
  /** The same before the suppressor. */
  readonly linearErleDb: number;
  /** From the far end to its echo; null until that is found. */
  readonly delayMs: number | null;
  /** Between the clocks; positive if the delay grows. */
  readonly driftPpm: number;
  /** 0 to 1: the share of the echo path that the filter believes it has found. */
  readonly convergence: number;
  /** 0 to 1: the probability of speech. */
  readonly nearEndActivity: number;
  readonly talking: boolean;
  /** Of the microphone. */
  readonly clippedSamples: number;
  /** This and the next two are levels over 0.3 s. */
  readonly micDbfs: number;
  readonly farEndDbfs: number;
  readonly outputDbfs: number;
  /** Whether, and by how much, a built-in bank has lately lowered the error. */
  readonly bankHelping: boolean;
  readonly bankBenefitDb: number;
  /** Such as "no_echo". The manual's page on troubleshooting explains each. */
  readonly warningCodes: readonly string[];
}

/** Removes the loudspeakers' echo from one stream. All streams of a thread share one module and its weights. */
export class EchoCanceller {
  private constructor();
  static create(options?: Options): Promise<EchoCanceller>;

  readonly sampleRate: number;
  /** One for each microphone, or one in all if the package was exported with --beamform. */
  readonly outputChannels: number;
  /** Frames by which the output lags the input. It can grow, if the far end comes after its echo. */
  readonly latency: number;
  /** Someone is saying words: the cue for barge-in. True once per utterance, and false about 0.6 s after it. */
  readonly talking: boolean;
  readonly stats: Stats;

  /**
   * Clean the next frames, any number of them, into a new array of the type of `mic`. `farEnd` is what was played while
   * `mic` was recorded, or zeros while nothing plays. Without it, what was queued or fed is used.
   */
  process(mic: Float32Array, farEnd?: Audio | null): Float32Array;
  process(mic: Int16Array, farEnd?: Audio | null): Int16Array;
  process<Bytes extends Uint8Array>(mic: Bytes, farEnd?: Audio | null): Bytes;
  process(mic: Audio, farEnd?: Audio | null): Audio;

  /** At the end of a stream, get the last `latency` frames, in the type of the last `mic`. */
  flush<Type extends Audio = Float32Array>(): Type;

  /**
   * Hand over what is about to be played, with a channel for each loudspeaker. rtaec finds when it sounds, up to 3 s
   * later. At most 600 s can wait.
   */
  queueFarEnd(audio: Audio, sampleRate?: number): void;

  /** Playback was cut: drop what is still queued. Returns the seconds of the reply that have sounded. */
  clearFarEnd(): number;

  /** Hand over what a loopback of the system's audio has just captured. It may come up to 0.5 s after its echo. */
  feedFarEnd(audio: Audio, sampleRate?: number): void;

  /** Change settings in mid-stream, without a click. */
  set(settings: Settings): void;

  /** Forget the stream so far, and all that was queued or fed. What `set` has changed stays. */
  reset(): void;

  /** Free the stream's memory now. Otherwise that waits for the garbage collector. */
  close(): void;
}
