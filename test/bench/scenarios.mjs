import { randomInt, randomUUID } from "node:crypto";
import { Resolver } from "node:dns/promises";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { generateKey } from "openpgp";
import { File, PhonebookService } from "../../dist/src/client/index.js";
import { buildRelease, RELEASE } from "../support/release-build.mjs";
import { compareChannel } from "./channel.mjs";
import { keyFileAt, nameAt, query, signersFor } from "./dataset.mjs";
import { copyOf, keptDataset } from "./kept.mjs";
import { checking, dnsperf, percentile, wrk } from "./load.mjs";
import { logScenarios, storage, timeAudits } from "./log.mjs";
import { baseline, densys, etcd, nginx } from "./servers.mjs";
import { openWatches } from "./watchers.mjs";

export const NAMES = 1_000_000;
const FEWER_NAMES = 100_000;
const BLAKE_NAMES = 10_000;
const WATCHES = 5000;

const once = (make) => {
  let made;
  return () => {
    made ??= make();
    return made;
  };
};
const rpcOf = ({ url }) =>
  createClient(PhonebookService, createConnectTransport({ baseUrl: url, httpVersion: "1.1" }));

/** Adds the processor time of one request, which depends less on what else the machine is doing. */
async function costing(server, load) {
  const before = server.processorSeconds();
  const result = await load();
  return {
    ...result,
    processorMs: ((server.processorSeconds() - before) * 1000) / result.requests,
  };
}

/** Each scenario takes its length in seconds. What it needs is set up the first time. */
export function createScenarios(folder) {
  const signers = signersFor("ed25519");
  const blakeSigners = signersFor("eddsa-blake2b", 16);
  const serve = async (name, options) => {
    const set = { signers, count: NAMES, ...options };
    const kept = await keptDataset(name, set);
    const database = await copyOf(kept, join(folder, randomUUID()), set);
    const stored = set.build ? undefined : await storage(database, set.count);
    return { ...(await densys(database, {}, set.build)), imported: kept.imported, stored };
  };

  const main = once(() => serve(`${NAMES}`));
  const idle = once(() => serve(`${NAMES}`, { idleDays: 30 }));
  const fewer = once(() => serve(`${FEWER_NAMES}`, { count: FEWER_NAMES }));
  const released = once(async () =>
    serve(`${NAMES}-at-${RELEASE}`, { build: await buildRelease() }),
  );
  const blake = once(() =>
    serve(`${BLAKE_NAMES}-blake2b`, {
      count: BLAKE_NAMES,
      signers: blakeSigners,
      scheme: "eddsa-blake2b",
    }),
  );
  const mainLog = once(async () => logScenarios(await main(), NAMES, signers));
  const fewerLog = once(async () => logScenarios(await fewer(), FEWER_NAMES, signers));
  const watched = once(async () => densys((await main()).database));
  const limited = once(async () =>
    densys((await main()).database, {
      DENSYS_RATE_LIMIT: "on",
      DENSYS_TRUSTED_PROXIES: "::1",
      DENSYS_INVITE_TOKEN: "bench",
    }),
  );
  const others = {
    constant: once(() => baseline("constant")),
    connect: once(() => baseline("connect")),
    nginx: once(() => nginx(folder)),
    etcd: once(() => etcd(folder, NAMES)),
  };
  const plain = (server, kind) => async (seconds) =>
    wrk((await others[server]()).url, seconds, kind, NAMES);

  function bodiesFile(rows) {
    const path = join(folder, randomUUID());
    writeFileSync(
      path,
      rows.map((row) => row.map((body) => Buffer.from(body).toString("hex")).join(" ")).join("\n"),
    );
    return path;
  }

  function get(server, seconds, kind = "get", count = NAMES, extra = "") {
    const { url } = server;
    const isRight = async () => {
      const index = randomInt(count);
      return keyFileAt(signers, index).equals(
        Buffer.from(await (await fetch(`${url}/${nameAt(index)}/key`)).arrayBuffer()),
      );
    };
    return costing(server, () => checking(isRight, wrk(url, seconds, kind, count, extra)));
  }

  /** Every acknowledged write must have raised a revision. */
  async function put(
    server,
    seconds,
    { keys = signers, count = NAMES, during = (load) => load } = {},
  ) {
    const run = randomUUID().slice(0, 8);
    const bodies = bodiesFile(
      keys.map(({ signed }) => Array.from({ length: 16 }, (_, n) => signed(`::1\n${run} ${n}`))),
    );
    const revisions = async () =>
      Number(
        (await query(server.database.url, (sql) => sql`select sum(revision) from names`))[0].sum,
      );
    const before = await revisions();
    const result = await costing(server, () =>
      during(wrk(server.url, seconds, "put", count, bodies)),
    );
    return {
      ...result,
      errors: result.errors + Math.max(0, result.requests - ((await revisions()) - before)),
    };
  }

  async function rpc(seconds, kind, size) {
    const server = await main();
    const client = rpcOf(server);
    const isRight = async () => {
      const indexes = Array.from({ length: size }, () => randomInt(NAMES));
      const lookups = indexes.map((index) => ({ name: nameAt(index), file: File.KEY }));
      const found =
        size === 1
          ? [await client.get(lookups[0])]
          : (await client.batchGet({ lookups })).results.map(({ outcome }) => outcome.value);
      return indexes.every((index, i) => keyFileAt(signers, index).equals(found[i].content));
    };
    const result = await checking(
      isRight,
      wrk(server.url, seconds, kind, NAMES),
      size === 1 ? 100 : 500,
    );
    return { ...result, rate: result.rate * size };
  }

  /** A 4 kB export with 24 self-signatures, over a stored one that is newer: all are checked, then it is refused. */
  const costlyPki = once(async () => {
    const userIDs = Array.from({ length: 24 }, (_, i) => ({ name: `${i}` }));
    const { privateKey } = await generateKey({
      userIDs,
      subkeys: [],
      format: "object",
      config: { nonDeterministicSignaturesViaNotation: false },
    });
    const [server, content] = [await limited(), privateKey.toPublic().write()];
    await rpcOf(server).provision({
      name: "pgp",
      key: privateKey.keyPacket.publicParams.Q.subarray(1),
      inviteToken: "bench",
    });
    await rpcOf(server).put({ name: "pgp", file: File.PKI, content });
    return Buffer.concat([content, Buffer.from("\n")]);
  });

  async function getDuringFlood(seconds, kind, body) {
    const server = await limited();
    const flood = wrk(
      `http://127.0.0.1:${server.port}`,
      seconds,
      kind,
      NAMES,
      bodiesFile([[body]]),
    );
    const [result, { requests, errors }] = await Promise.all([
      get(server, seconds, "get_forwarded"),
      flood,
    ]);
    // Every request of the flood has to be refused.
    return { ...result, errors: result.errors + requests - errors };
  }

  let idleNamesUsed = 0;
  const scenarios = {
    nginx: plain("nginx", "get"),
    "etcd get": plain("etcd", "etcd_get"),
    "node:http": plain("constant", "get"),
    "REST GET": async (seconds) => get(await main(), seconds),
    "REST GET, earlier release": async (seconds) => get(await released(), seconds),
    "REST GET, 100,000 names": async (seconds) => get(await fewer(), seconds, "get", FEWER_NAMES),
    async "REST GET, idle names"(seconds) {
      const result = await get(await idle(), seconds, "get_each_once", NAMES, idleNamesUsed);
      idleNamesUsed += result.requests + 1000;
      if (idleNamesUsed > NAMES) throw new Error("the idle names have run out; use shorter runs");
      return result;
    },
    async "DNS AAAA"(seconds) {
      const [{ dnsPort }, queries, resolver] = [
        await main(),
        join(folder, "queries"),
        new Resolver(),
      ];
      const host = () => `${nameAt(randomInt(NAMES))}.bench.test`;
      writeFileSync(
        queries,
        Array.from({ length: 60_000 * seconds }, () => `${host()} AAAA\n`).join(""),
      );
      resolver.setServers([`127.0.0.1:${dnsPort}`]);
      const isRight = async () =>
        /^(::1|2001:db8:1234:5678:9abc:def0:1234:5678)$/.test(await resolver.resolve6(host()));
      return checking(isRight, dnsperf(dnsPort, seconds, queries));
    },
    "BatchGet, names": (seconds) => rpc(seconds, "batch", 100),
    "empty Connect handler": plain("connect", "rpc"),
    "RPC Get": (seconds) => rpc(seconds, "rpc", 1),
    "etcd put": plain("etcd", "etcd_put"),
    "signed POST": async (seconds) => put(await main(), seconds),
    "signed POST, earlier release": async (seconds) => put(await released(), seconds),
    async "signed POST, 5,000 watches"(seconds) {
      const server = await watched();
      const watches = await openWatches(server, WATCHES);
      const delays = [];
      // Timed from before the write is sent, so its commit counts too.
      const probe = async () => {
        const [index, text, sentAt] = [
          randomInt(WATCHES),
          `::1\n${randomUUID()}`,
          performance.now(),
        ];
        delays.push(watches.arrivalOf(index, text).then((arrivedAt) => arrivedAt - sentAt));
        return (
          await fetch(`${server.url}/${nameAt(index)}/gua`, {
            method: "POST",
            body: signers[index % signers.length].signed(text),
          })
        ).ok;
      };
      const result = await put(server, seconds, { during: (load) => checking(probe, load, 10) });
      const deliveryP99Ms = percentile(await Promise.all(delays), 0.99);
      await watches.close();
      return { ...result, deliveryP99Ms };
    },
    "signed POST, BLAKE2b": async (seconds) =>
      put(await blake(), seconds, { keys: blakeSigners, count: BLAKE_NAMES }),
    "REST GET, limits on": async (seconds) => get(await limited(), seconds, "get_forwarded"),
    "REST GET, flood of bad signatures": (seconds) =>
      getDuringFlood(seconds, "flood_gua", signers[0].signed("::1").fill(1, 65)),
    "REST GET, flood of pki": async (seconds) =>
      getDuringFlood(seconds, "flood_pki", await costlyPki()),
    "log proof": async (seconds) => (await mainLog()).proofs(seconds),
    "log proof, 100,000 names": async (seconds) => (await fewerLog()).proofs(seconds),
    "log change": async (seconds) => (await mainLog()).changes(seconds),
    "log change, 100,000 names": async (seconds) => (await fewerLog()).changes(seconds),
  };

  const forBothSizes = (read) => async () => ({
    "100,000 names": await read(await fewer()),
    "1,000,000 names": await read(await main()),
  });
  /** Read once, after the rounds. Each gives a table. */
  const facts = {
    "peak memory in MB": async () => ({
      ...(await forBothSizes((server) => server.peakMegabytes())()),
      "5,000 watches": (await watched()).peakMegabytes(),
    }),
    "channel, 1 GB": () => compareChannel(),
    "log audit": forBothSizes(async ({ url }) => {
      const { first, next } = await timeAudits(url);
      return { ...first, "seconds of the next": next.seconds };
    }),
    "log storage in bytes for each name": forBothSizes(({ stored }) => stored),
    "log import, when the data set was made": forBothSizes(({ imported }) => imported),
  };
  return { scenarios, facts };
}
