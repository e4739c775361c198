// A worklet that hands the first channel of both its inputs to the page. Its output stays silent.

class Recorder extends AudioWorkletProcessor {
  /** @param {Float32Array[][]} inputs @param {Float32Array[][]} outputs */
  process(inputs, outputs) {
    this.port.postMessage(inputs.map((input) => input[0] ?? new Float32Array(outputs[0][0].length)));
    return true;
  }
}

registerProcessor("recorder", Recorder);
