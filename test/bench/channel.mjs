// Sends 1 GB from one process to another over loopback, through a channel and through plain TLS:
//
//     node test/bench/channel.mjs [rounds]
import { fork } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import tls from "node:tls";
import { fileURLToPath } from "node:url";
import { createRouterTransport } from "@connectrpc/connect";
import { Identity } from "../../dist/src/client/index.js";
import { throwawayCertificate } from "../../dist/src/peer/channel/certificate.js";
import { connect, listen } from "../../dist/src/peer/index.js";

const SCRIPT = fileURLToPath(import.meta.url);
const CHUNK = randomBytes(64 * 1024);
const CHUNKS = 2 ** 30 / CHUNK.length;
const KINDS = ["channel", "node:tls"];

/** The handshake is not timed, so both ends go by a pin and need no phonebook. */
function device() {
  const owner = new Identity({ seed: Buffer.alloc(32, 1) });
  const key = Buffer.from(owner.publicKey.key).toString("hex");
  const pins = new Map([["bench", { scheme: "ed25519", key, address: "::1", files: {} }]]);
  const transport = createRouterTransport(() => {});
  return { server: "http://localhost", transport, retries: 0, pins, owner, onWarning() {} };
}

const peakMegabytes = () => process.resourceUsage().maxRSS / 1024;

async function receive(kind) {
  const onChannel = (stream) => {
    const began = performance.now();
    let bytes = 0;
    stream.on("data", (chunk) => {
      bytes += chunk.length;
    });
    stream.on("end", () => {
      process.send({ bytes, seconds: (performance.now() - began) / 1000, peak: peakMegabytes() });
      stream.end();
    });
  };
  const at = { port: 0, host: "::1" };
  if (kind === "channel") {
    process.send((await listen("bench", { ...device(), ...at, allow: ["bench"], onChannel })).port);
    return;
  }
  const server = tls.createServer(throwawayCertificate(), onChannel).listen(at);
  await once(server, "listening");
  process.send(server.address().port);
}

async function send(kind, port) {
  const stream =
    kind === "channel"
      ? await connect("bench", { ...device(), as: "bench", port })
      : tls.connect({ host: "::1", port, rejectUnauthorized: false });
  await pipeline(Readable.from(Array(CHUNKS).fill(CHUNK)), stream.resume());
  process.send({ peak: peakMegabytes() });
}

async function transfer(kind) {
  const children = [];
  const start = (...args) => children[children.push(fork(SCRIPT, args)) - 1];
  const message = (child) =>
    new Promise((resolve, reject) =>
      child.once("message", resolve).once("close", () => reject(new Error(`${kind} failed`))),
    );
  try {
    const receiver = start("receive", kind);
    const sender = start("send", kind, await message(receiver));
    const [received, sent] = await Promise.all([message(receiver), message(sender)]);
    if (received.bytes !== CHUNKS * CHUNK.length) throw new Error(`${kind} lost data`);
    return { rate: 1024 / received.seconds, sender: sent.peak, receiver: received.peak };
  } finally {
    for (const child of children) child.kill();
  }
}

/** Medians, with the ratio taken within each round. */
export async function compareChannel(rounds = 3) {
  const runs = [];
  for (let round = 0; round < rounds; round++) {
    const run = {};
    for (const kind of round % 2 ? KINDS : KINDS.toReversed()) run[kind] = await transfer(kind);
    runs.push(run);
  }
  const median = (read) => runs.map(read).sort((a, b) => a - b)[Math.floor(rounds / 2)];
  const figures = (kind) => ({
    "MB a second": median((run) => run[kind].rate),
    "÷ node:tls": median((run) => run[kind].rate / run["node:tls"].rate),
    "sender's peak MB": median((run) => run[kind].sender),
    "receiver's peak MB": median((run) => run[kind].receiver),
  });
  return Object.fromEntries(KINDS.map((kind) => [kind, figures(kind)]));
}

if (process.argv[1] === SCRIPT) {
  const [role, kind, port] = process.argv.slice(2);
  if (role === "receive") await receive(kind);
  else if (role === "send") await send(kind, Number(port));
  else console.table(await compareChannel(Number(role ?? 3)));
}
