// The relay's throughput, time to the first byte and memory. docs/performance.md has the method.
//
//     [ROUNDS=5] [MEGABYTES=512] [LISTENERS=5000] node test/bench/relay.mjs
import { execFileSync, spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { on, once } from "node:events";
import { chmodSync, mkdtempSync, rmSync } from "node:fs";
import net from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { Densys, Identity } from "../../dist/src/client/index.js";
import { connect, listen } from "../../dist/src/peer/index.js";
import { register } from "../../dist/src/peer/relay/link.js";
import { percentile } from "./load.mjs";
import { reportFact } from "./report.mjs";
import { densys, INVITE, postgres } from "./servers.mjs";

const SCRIPT = fileURLToPath(import.meta.url);
const [ROUNDS, MEGABYTES, LISTENERS] = Object.entries({
  ROUNDS: 5,
  MEGABYTES: 512,
  LISTENERS: 5000,
}).map(([name, usual]) => {
  const value = Number(process.env[name] ?? usual);
  if (Number.isInteger(value) && value > 0) return value;
  throw new Error(`${name} has to be a whole number, from 1 up`);
});
const CHUNK = randomBytes(64 * 1024);
const CHUNKS = (MEGABYTES * 2 ** 20) / CHUNK.length;
const DELAY_MS = 20;
const owner = new Identity({ seed: Buffer.alloc(32, 1) });

/** Runs one of `ROLES` in a process of its own. `next` gives its next message. */
function start(role, options, prefix = []) {
  const [program, ...args] = [...prefix, process.execPath, SCRIPT, role, JSON.stringify(options)];
  const child = spawn(program, args, { stdio: ["ignore", "inherit", "inherit", "ipc"] });
  const messages = on(child, "message", { close: ["disconnect"] });
  const next = async () => {
    const { done, value } = await messages.next();
    if (done) throw new Error(`the process for ${role} failed`);
    return value[0];
  };
  return { next, stop: () => child.kill() };
}

/** One call between two new processes. Gives what each has measured. */
async function call(options, path) {
  const ends = [start("receive", options)];
  try {
    await ends[0].next();
    ends.push(start("send", options));
    const [received, sent] = await Promise.all(ends.map((end) => end.next()));
    if (sent.path !== path) throw new Error(`the call was ${sent.path}, not ${path}`);
    if (received.bytes !== options.chunks * CHUNK.length) throw new Error("data was lost");
    return { received, sent };
  } finally {
    for (const end of ends) end.stop();
  }
}

function stopwatch() {
  const [began, used] = [performance.now(), process.cpuUsage()];
  return () => {
    const { user, system } = process.cpuUsage(used);
    return { seconds: (performance.now() - began) / 1000, processor: (user + system) / 1e6 };
  };
}

async function receive({ server }) {
  const onChannel = (channel) => {
    const elapsed = stopwatch();
    let bytes = 0;
    channel.write("!");
    channel.on("data", (chunk) => {
      bytes += chunk.length;
    });
    channel.on("end", () => {
      process.send({ bytes, ...elapsed() });
      channel.end();
    });
  };
  await listen("desk", { server, owner, allow: ["laptop"], onChannel });
  process.send("listening");
}

async function send({ server, direct, chunks }) {
  const waited = stopwatch();
  const channel = await connect("desk", { server, owner, as: "laptop", direct });
  await once(channel, "data");
  const [firstByte, elapsed] = [waited(), stopwatch()];
  await pipeline(Readable.from(Array(chunks).fill(CHUNK)), channel.resume());
  process.send({ path: channel.path, firstByte, ...elapsed() });
}

/** Nothing leaves `from` before `notBefore`, and all that it sends is under way for `DELAY_MS`. */
function delay(from, to, notBefore) {
  let queue = Promise.resolve();
  const later = (deliver) => {
    const due = Math.max(performance.now(), notBefore) + DELAY_MS;
    queue = queue.then(async () => {
      while (performance.now() < due) await sleep(due - performance.now());
      deliver();
    });
  };
  from.on("data", (data) => later(() => to.write(data)));
  from.on("close", () => later(() => to.end())).on("error", () => {});
}

/** Runs in a new network namespace, whose only way out is the server's Unix socket at `path`. */
async function punchInVain({ path }) {
  const run = (line) => execFileSync("sh", ["-c", line], { encoding: "utf8" });
  run("ip link set lo up");
  const proxy = net.createServer({ noDelay: true }, (device) => {
    const server = net.connect(path);
    // Loopback connects at once, whereas TCP's handshake takes a round trip.
    delay(device, server, performance.now() + 2 * DELAY_MS);
    delay(server, device, 0);
  });
  await once(proxy.listen(0, "::1"), "listening");
  const { port } = proxy.address();
  // In two rules, since nftables 1.0.6 merges two `!=` on ports into one, which drops too much.
  run(`nft 'add table inet bench; add counter inet bench dials
    add chain inet bench in { type filter hook input priority 0; }
    add rule inet bench in tcp sport ${port} accept
    add rule inet bench in tcp dport != ${port} counter name dials drop'`);
  const time = async (direct) => {
    const { sent } = await call({ server: `http://[::1]:${port}`, direct, chunks: 1 }, "relayed");
    const dropped = Number(/packets (\d+)/.exec(run("nft reset counter inet bench dials"))[1]);
    if (direct !== dropped > 0) throw new Error(`${dropped} dials with direct: ${direct}`);
    return sent.firstByte;
  };
  process.send(await alternate(time));
}

/** Each round's results of `measure(true)` and `measure(false)`, which take turns to go first. */
async function alternate(measure) {
  const rounds = [];
  for (let round = 0; round < ROUNDS; round++) {
    const results = {};
    for (const direct of round % 2 ? [false, true] : [true, false])
      results[direct ? "direct" : "relayed"] = await measure(direct);
    rounds.push(results);
  }
  return rounds;
}

function row(rounds, read, target = "") {
  const values = rounds.map(read);
  const median = percentile(values, 0.5);
  return { median, least: Math.min(...values), most: Math.max(...values), target };
}

async function throughput(server) {
  const rounds = await alternate(async (direct) => {
    const before = server.processorSeconds().server;
    const options = { server: server.url, direct, chunks: CHUNKS };
    const { received, sent } = await call(options, direct ? "direct" : "relayed");
    const relay = server.processorSeconds().server - before;
    const cost = { sender: sent.processor, receiver: received.processor, server: relay };
    return { rate: MEGABYTES / received.seconds, cost };
  });
  const costs = ["direct", "relayed"].flatMap((path) =>
    ["sender", "receiver", "server"].map((part) => [
      `${path}: ${part}'s processor s for 1 GB`,
      row(rounds, (round) => (round[path].cost[part] * 1024) / MEGABYTES),
    ]),
  );
  return {
    "direct: MB a second": row(rounds, ({ direct }) => direct.rate),
    "relayed: MB a second": row(rounds, ({ relayed }) => relayed.rate),
    "relayed ÷ direct": row(rounds, ({ direct, relayed }) => relayed.rate / direct.rate, "0.4"),
    ...Object.fromEntries(costs),
  };
}

async function firstByte(server, folder) {
  const path = join(folder, "server.sock");
  const bridge = net.createServer((inside) => {
    const outside = net.connect({ host: "::1", port: server.port, noDelay: true });
    pipeline(inside, outside, inside).catch(() => {});
  });
  await once(bridge.listen(path), "listening");
  const namespace = start("punchInVain", { path }, ["unshare", "--net", "--map-root-user"]);
  try {
    const rounds = await namespace.next();
    return {
      "first byte, punching fails: s": row(rounds, ({ direct }) => direct.seconds, "under 2"),
      "first byte, direct: false: s": row(rounds, ({ relayed }) => relayed.seconds),
    };
  } finally {
    namespace.stop();
    bridge.close();
  }
}

async function idleListeners(server) {
  const sql = (await import("postgres")).default(server.database.url, { max: 1 });
  // Copies of one row, since provisioning would take most of the time.
  const rows = await sql`select attname from pg_attribute where attrelid = 'names'::regclass
    and attnum > 0 and not attisdropped and attgenerated = '' and attname <> 'name'`;
  const others = rows.map(({ attname }) => `"${attname}"`).join();
  await sql`set densys.restoring = on`;
  await sql.unsafe(`insert into names (name, ${others}) select n::text, ${others}
    from names, generate_series(1, ${LISTENERS}) n where name = 'desk'`);
  await sql.end();
  const own = { server: server.url, identity: owner, services: [""], onCall() {} };
  const open = async (_, first) => {
    for (let name = first + 1; name <= LISTENERS; name += 50)
      await register({ ...own, name: `${name}` });
  };
  await Promise.all(Array.from({ length: 50 }, open));
  await sleep(10_000);
  const listeners = await server.metric("densys_relay_listeners");
  if (listeners !== LISTENERS) throw new Error(`only ${listeners} listeners stayed`);
  const megabytes = (await server.metric("process_resident_memory_bytes")) / 2 ** 20;
  return {
    [`${LISTENERS} idle listeners: server's MB`]: {
      median: megabytes,
      most: server.peakMegabytes(),
      target: "under 300 for 5,000",
    },
  };
}

export async function measureRelay() {
  const folder = mkdtempSync(join(tmpdir(), "densys-bench-relay-"));
  // Under root, Postgres runs as another user.
  chmodSync(folder, 0o755);
  const database = await postgres(join(folder, "data"));
  const withServer = async (work) => {
    const server = await densys(database, { DENSYS_RELAY_BYTES_PER_SECOND: "off" });
    return work(server).finally(server.stop);
  };
  try {
    const calls = await withServer(async (server) => {
      const client = new Densys({ server: server.url });
      for (const name of ["desk", "laptop"])
        await client.provision(name, owner, { inviteToken: INVITE });
      return { ...(await throughput(server)), ...(await firstByte(server, folder)) };
    });
    return { ...calls, ...(await withServer(idleListeners)) };
  } finally {
    await database.stop();
    rmSync(folder, { recursive: true });
  }
}

const ROLES = { receive, send, punchInVain };

if (process.argv[1] === SCRIPT) {
  const [role, options] = process.argv.slice(2);
  if (role) {
    process.on("disconnect", () => process.exit());
    await ROLES[role](JSON.parse(options));
  } else reportFact("relay, with rate and byte limits off", await measureRelay());
}
