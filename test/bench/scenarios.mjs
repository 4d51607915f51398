import { randomInt, randomUUID } from "node:crypto";
import { Resolver } from "node:dns/promises";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { generateKey } from "openpgp";
import { File, PhonebookService } from "../../dist/src/client/index.js";
import { createDataset, keyFileAt, nameAt, query, signersFor } from "./dataset.mjs";
import { checking, dnsperf, wrk } from "./load.mjs";
import { baseline, densys, etcd, nginx, postgres } from "./servers.mjs";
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

/** Each scenario takes its length in seconds. What it needs is set up the first time. */
export function createScenarios(folder) {
  const signers = signersFor("ed25519");
  const blakeSigners = signersFor("eddsa-blake2b", 16);
  const facts = {};
  const serve = async (database, options) =>
    densys(
      await createDataset(await postgres(join(folder, database)), {
        signers,
        count: NAMES,
        ...options,
      }),
    );

  const main = once(async () => {
    const server = await serve("main");
    const [{ bytes }] = await query(
      server.databaseUrl,
      (sql) => sql`select pg_total_relation_size('names') as bytes`,
    );
    facts["bytes stored per name"] = bytes / NAMES;
    return server;
  });
  const idle = once(() => serve("idle", { idleDays: 30 }));
  const fewer = once(() => serve("fewer", { count: FEWER_NAMES }));
  const blake = once(() =>
    serve("blake", { count: BLAKE_NAMES, signers: blakeSigners, scheme: "eddsa-blake2b" }),
  );
  const watched = once(async () => densys((await main()).databaseUrl));
  const limited = once(async () =>
    densys((await main()).databaseUrl, {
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

  function get({ url }, seconds, kind = "get", count = NAMES, extra = "") {
    const isRight = async () => {
      const index = randomInt(count);
      return keyFileAt(signers, index).equals(
        Buffer.from(await (await fetch(`${url}/${nameAt(index)}/key`)).arrayBuffer()),
      );
    };
    return checking(isRight, wrk(url, seconds, kind, count, extra));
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
        (await query(server.databaseUrl, (sql) => sql`select sum(revision) from names`))[0].sum,
      );
    const before = await revisions();
    const result = await during(wrk(server.url, seconds, "put", count, bodies));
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
      const sorted = (await Promise.all(delays)).sort((a, b) => a - b);
      await watches.close();
      return { ...result, deliveryP99Ms: sorted[Math.floor(sorted.length * 0.99)] };
    },
    "signed POST, BLAKE2b": async (seconds) =>
      put(await blake(), seconds, { keys: blakeSigners, count: BLAKE_NAMES }),
    "REST GET, limits on": async (seconds) => get(await limited(), seconds, "get_forwarded"),
    "REST GET, flood of bad signatures": (seconds) =>
      getDuringFlood(seconds, "flood_gua", signers[0].signed("::1").fill(1, 65)),
    "REST GET, flood of pki": async (seconds) =>
      getDuringFlood(seconds, "flood_pki", await costlyPki()),
  };

  async function readFacts() {
    for (const [label, server] of [
      ["1,000,000 names", main],
      ["100,000 names", fewer],
      ["5,000 watches", watched],
    ]) {
      facts[`peak RSS in MB, ${label}`] = (await server()).peakMegabytes();
    }
    return facts;
  }
  return { scenarios, readFacts };
}
