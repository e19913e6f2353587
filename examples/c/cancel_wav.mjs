// Cancels the echo in two WAV files, with the canceller as WebAssembly.
//
//   harmonium export canceller -o build --name canceller
//   sh examples/c/build_webassembly.sh build
//   node examples/c/cancel_wav.mjs build/canceller.wasm reference.wav microphone.wav clean.wav
//
// It reads mono files of 16-bit integers or 32-bit floats, and writes floats. With --live after the
// files, it calls `play` and `capture` on 16-bit chunks, as a live program would.
import { readFileSync, writeFileSync } from "node:fs";

const [INTEGERS, FLOATS, EXTENSIBLE] = [1, 3, 0xfffe]; // WAV's formats

// One call's canceller. This class uses nothing of Node's.
class Canceller {
  constructor(bytes) {
    const wasm = new WebAssembly.Instance(new WebAssembly.Module(bytes)).exports;
    [this.block, this.latency, this.rate] = [wasm.block(), wasm.latency(), wasm.sample_rate()];
    const sizes = [wasm.canceller_state_size(), 8 * this.block, 4 * this.block, 2 * this.block];
    const [state, input, output, pcm] = sizes.map(wasm.allocate);
    [this.wasm, this.state, this.captureLatency] = [wasm, state, wasm.capture_latency()];
    this.pcm = new Int16Array(wasm.memory.buffer, pcm, this.block);
    wasm.canceller_init(state);
    this.input = new Float32Array(wasm.memory.buffer, input, 2 * this.block);
    this.output = new Float32Array(wasm.memory.buffer, output, this.block);
    this.step = () => wasm.canceller_step(state, input, output);
  }

  // Takes `block` samples of each, and gives as many, `latency` late. The next call overwrites them.
  process(reference, microphone) {
    for (let i = 0; i < this.block; i++) {
      this.input[2 * i] = reference[i] ?? 0;
      this.input[2 * i + 1] = microphone[i] ?? 0;
    }
    this.step();
    return this.output;
  }

  // Queues an Int16Array of any length, and returns how many samples there was room for.
  play(samples) {
    let taken = 0;
    for (let at = 0; at < samples.length && taken === at; at += this.block) {
      const part = samples.subarray(at, at + this.block);
      this.pcm.set(part);
      taken += this.wasm.canceller_play(this.state, this.pcm.byteOffset, part.length);
    }
    return taken;
  }

  // Takes an Int16Array of any length, and returns as many samples, `captureLatency` late.
  capture(microphone) {
    const [output, pcm] = [new Int16Array(microphone.length), this.pcm.byteOffset];
    for (let at = 0; at < microphone.length; at += this.block) {
      const part = microphone.subarray(at, at + this.block);
      this.pcm.set(part);
      this.wasm.canceller_capture(this.state, pcm, pcm, part.length);
      output.set(this.pcm.subarray(0, part.length), at);
    }
    return output;
  }

  clearPlayback() {
    this.wasm.canceller_clear_playback(this.state);
  }

  get delay() {
    return this.wasm.canceller_delay(this.state);
  }

  get realignments() {
    return this.wasm.canceller_realignments(this.state);
  }
}

function fail(message) {
  console.error(`error: ${message}.`);
  process.exit(1);
}

function readWav(path, rate) {
  const [file, chunks] = [readFileSync(path), {}];
  for (let at = 12, size; at + 8 <= file.length; at += 8 + size + (size % 2)) {
    size = file.readUInt32LE(at + 4);
    chunks[file.toString("latin1", at, at + 4)] = file.subarray(at + 8, at + 8 + size);
  }
  const { "fmt ": format, data } = chunks;
  if (!format || !data) fail(`${path} is no WAV file`);
  const kind = format.readUInt16LE(format.readUInt16LE(0) === EXTENSIBLE ? 24 : 0);
  const width = format.readUInt16LE(14) / 8;
  if (format.readUInt16LE(2) !== 1 || kind !== { 2: INTEGERS, 4: FLOATS }[width])
    fail(`${path} is not mono, in 16-bit integers or 32-bit floats: convert it`);
  if (format.readUInt32LE(4) !== rate)
    fail(`${path} is at another rate than the canceller: export one with --sample-rate`);
  return Float32Array.from({ length: data.length / width }, (_, n) =>
    kind === FLOATS ? data.readFloatLE(4 * n) : data.readInt16LE(2 * n) / 0x8000,
  );
}

function writeWav(path, samples, rate) {
  const file = Buffer.alloc(44 + 4 * samples.length);
  for (const [at, text] of [[0, "RIFF"], [8, "WAVEfmt "], [36, "data"]]) file.write(text, at);
  const words = { 4: file.length - 8, 16: 16, 24: rate, 28: 4 * rate, 40: 4 * samples.length };
  for (const [at, value] of Object.entries(words)) file.writeUInt32LE(value, +at);
  for (const [at, value] of [[20, FLOATS], [22, 1], [32, 4], [34, 32]]) file.writeUInt16LE(value, at);
  samples.forEach((sample, n) => file.writeFloatLE(sample, 44 + 4 * n));
  writeFileSync(path, file);
}

const live = process.argv.includes("--live");
const [module, ...paths] = process.argv.slice(2).filter((word) => word !== "--live");
if (paths.length !== 3) fail("give the module and three files: reference, microphone and output");
const canceller = new Canceller(readFileSync(module));
const { block, rate } = canceller;
const [reference, microphone] = paths.slice(0, 2).map((path) => readWav(path, rate));
const [size, latency] = live ? [441, canceller.captureLatency] : [block, canceller.latency];

function cancel(reference, microphone) {
  if (!live) return canceller.process(reference, microphone);
  const clip = (x = 0) => Math.max(-0x8000, Math.min(Math.round(0x8000 * x), 0x7fff));
  const toPcm = (signal) => Int16Array.from({ length: size }, (_, n) => clip(signal[n]));
  canceller.play(toPcm(reference));
  return Float32Array.from(canceller.capture(toPcm(microphone)), (x) => x / 0x8000);
}

const late = new Float32Array(size * Math.ceil((microphone.length + latency) / size));
const before = process.cpuUsage();
for (let at = 0; at < late.length; at += size)
  late.set(cancel(reference.subarray(at, at + size), microphone.subarray(at, at + size)), at);
const time = (process.cpuUsage(before).user * block) / late.length;
console.log(`${time.toFixed(0)} microseconds for each hop, and a delay of ${canceller.delay.toFixed(3)} s`);
writeWav(paths[2], late.subarray(latency, latency + microphone.length), rate);
