// Pictures of sounds: time from left to right, and 0 to 8 kHz from bottom to top.

const [WIDTH, HEIGHT] = [800, 200];
const TOP_HZ = 8000;
const WINDOW_S = 0.025; // at least; it is rounded up to a power of two
const RANGE_DB = 65; // from the loudest point of all pictures down to black
const COLOURS = [
  [8, 8, 24],
  [62, 20, 110],
  [172, 50, 110],
  [245, 130, 60],
  [252, 250, 190],
];

/** In place, for a length that is a power of two. @param {Float32Array} re @param {Float32Array} im */
function transform(re, im) {
  const size = re.length;
  for (let i = 1, reversed = 0; i < size; i++) {
    let bit = size >> 1;
    for (; reversed & bit; bit >>= 1) reversed ^= bit;
    reversed ^= bit;
    if (i < reversed) [re[i], re[reversed], im[i], im[reversed]] = [re[reversed], re[i], im[reversed], im[i]];
  }
  for (let half = 1; half < size; half *= 2) {
    for (let k = 0; k < half; k++) {
      const [cos, sin] = [Math.cos((Math.PI * k) / half), -Math.sin((Math.PI * k) / half)];
      for (let a = k, b = k + half; b < size; a += 2 * half, b += 2 * half) {
        const turnedRe = re[b] * cos - im[b] * sin;
        const turnedIm = re[b] * sin + im[b] * cos;
        re[b] = re[a] - turnedRe;
        im[b] = im[a] - turnedIm;
        re[a] += turnedRe;
        im[a] += turnedIm;
      }
    }
  }
}

/** In dB, row by row from the top. @param {Float32Array} samples @param {number} rate */
function levels(samples, rate) {
  const size = 2 ** Math.ceil(Math.log2(WINDOW_S * rate));
  const taper = Float32Array.from({ length: size }, (_, i) => Math.sin((Math.PI * i) / size) ** 2);
  const [re, im, out] = [size, size, WIDTH * HEIGHT].map((length) => new Float32Array(length));
  for (let column = 0; column < WIDTH; column++) {
    const start = Math.round(((column + 0.5) * samples.length) / WIDTH - size / 2);
    for (let i = 0; i < size; i++) re[i] = taper[i] * (samples[start + i] ?? 0);
    transform(re, im.fill(0));
    for (let row = 0; row < HEIGHT; row++) {
      const bin = Math.round(((HEIGHT - 0.5 - row) / HEIGHT) * (TOP_HZ / rate) * size);
      out[row * WIDTH + column] = bin > size / 2 ? -Infinity : 10 * Math.log10(re[bin] ** 2 + im[bin] ** 2);
    }
  }
  return out;
}

/** All on one scale, so that they can be compared. @param {{ canvas: HTMLCanvasElement, samples: Float32Array }[]} pictures @param {number} rate */
export function drawSpectrograms(pictures, rate) {
  const all = pictures.map(({ samples }) => levels(samples, rate));
  const loudest = Math.max(...all.map((each) => each.reduce((a, b) => Math.max(a, b), -RANGE_DB)));
  for (const [number, { canvas }] of pictures.entries()) {
    const image = new ImageData(WIDTH, HEIGHT);
    all[number].forEach((level, pixel) => {
      const place = Math.max(0, 1 + (level - loudest) / RANGE_DB) * (COLOURS.length - 1);
      const [low, high] = [COLOURS[Math.floor(place)], COLOURS[Math.ceil(place)]];
      for (let part = 0; part < 3; part++)
        image.data[4 * pixel + part] = low[part] + (place % 1) * (high[part] - low[part]);
      image.data[4 * pixel + 3] = 255;
    });
    Object.assign(canvas, { width: WIDTH, height: HEIGHT }).getContext("2d")?.putImageData(image, 0, 0);
  }
}
