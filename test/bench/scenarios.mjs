// What is measured, and on which server. A server starts when a scenario first needs it.
import { randomUUID } from "node:crypto";
import { join } from "node:path";
import { compareChannel } from "./channel.mjs";
import { FEWER_NAMES, NAMES } from "./dataset.mjs";
import { dnsAaaa } from "./dns.mjs";
import { etcdGatewayPut, etcdPut, etcdRange, startEtcd } from "./etcd.mjs";
import { badSignature, costlyPki, getDuringFlood } from "./floods.mjs";
import { grpc } from "./grpc.mjs";
import { h2load } from "./h2load.mjs";
import { alteredSet, copyOf, importedSet, mainSet, releasedSet } from "./kept.mjs";
import { libraryHeaders } from "./library.mjs";
import { costing, lazily, scratch, wrk } from "./load.mjs";
import { logScenarios } from "./log.mjs";
import { storage, timeAudits } from "./log-costs.mjs";
import { batchGet, connectGet, grpcGet, idleGet, restGet } from "./reads.mjs";
import { measureRelay } from "./relay.mjs";
import { baseline, densys } from "./servers.mjs";
import { barePost, blakePost, connectPut, grpcPut, watchedPost } from "./writes.mjs";

const copied = async (set) => copyOf(await set, join(scratch(), randomUUID()));

const database = lazily(async () => {
  const copy = await copied(mainSet());
  return { ...copy, stored: await storage(copy) };
});
const sharing = (env) => lazily(async () => densys(await database(), env));
const main = sharing({ DENSYS_DNSSEC: "on" });
// A process of its own, for a peak of memory of its own.
const watched = sharing({ DENSYS_DNSSEC: "on" });
const limited = sharing({ DENSYS_RATE_LIMIT: "on", DENSYS_TRUSTED_PROXIES: "::1" });
const altered = lazily(async () => densys(await copied(alteredSet())));
const fewer = lazily(async () => densys(await copied(importedSet(FEWER_NAMES))));
const released = lazily(async () => {
  const set = await releasedSet();
  return densys(await copied(set), {}, set.build);
});
const [constant, readEtcd, writtenEtcd] = [baseline, startEtcd, startEtcd].map(lazily);

const headers = lazily(async () => libraryHeaders(await main()));
const log = lazily(async () => logScenarios(await main()));
const fewerLog = lazily(async () => logScenarios(await fewer(), { count: FEWER_NAMES, proved: 0 }));
const pki = lazily(async () => costlyPki(await limited()));

const constantGet = (server, seconds) =>
  costing(server, () => wrk(server.url, seconds, "get", { count: NAMES }));

/** Calls `measure` with the server, the seconds, and the values of `more`. */
const on =
  (server, measure, ...more) =>
  async (seconds) =>
    measure(await server(), seconds, ...(await Promise.all(more.map((get) => get()))));
const just = (value) => () => value;

/** Each takes its length in seconds. Those that are compared are neighbours, where they can be. */
export const SCENARIOS = {
  "etcd range, one key": on(readEtcd, etcdRange, just(h2load)),
  "gRPC Get, one name": on(main, grpcGet, just(h2load)),
  "etcd range": on(readEtcd, etcdRange, just(grpc)),
  "gRPC Get": on(main, grpcGet, just(grpc)),
  "REST GET, 0.1": on(released, restGet),
  "node:http": on(constant, constantGet),
  "REST GET": on(main, restGet),
  "Connect Get": on(main, connectGet, headers),
  "first look": async (seconds) => (await log()).firstLooks(seconds, await headers()),
  "BatchGet, in names": on(main, batchGet, headers),
  "REST GET, idle names": on(altered, idleGet),
  "unsigned DNS": on(main, dnsAaaa, just(false)),
  "DNS with DNSSEC": on(main, dnsAaaa, just(true)),
  "bare POST, 0.1": on(released, barePost),
  "etcd gateway put": on(writtenEtcd, etcdGatewayPut),
  "bare POST": on(main, barePost),
  "Connect Put": on(main, connectPut, headers),
  "bare POST, 5,000 watches": on(watched, watchedPost),
  "bare POST, BLAKE2b": on(altered, blakePost),
  "gRPC Put": on(main, grpcPut),
  "etcd put": on(writtenEtcd, etcdPut),
  "REST GET, flood of bad signatures": on(limited, getDuringFlood, just("flood_gua"), badSignature),
  "REST GET, limits on": on(limited, restGet, just("get_forwarded")),
  "REST GET, flood of pki": on(limited, getDuringFlood, just("flood_pki"), pki),
  "log proof, 100,000 names": async (seconds) => (await fewerLog()).proofs(seconds),
  "log proof": async (seconds) => (await log()).proofs(seconds),
  "log change": async (seconds) => (await log()).changes(seconds),
};

/** What is measured, and what it is held against. */
export const RATIOS = [
  ["gRPC Get", "etcd range"],
  ["gRPC Get, one name", "etcd range, one key"],
  ["Connect Get", "REST GET"],
  ["REST GET", "node:http"],
  ["first look", "Connect Get"],
  ["bare POST", "etcd gateway put"],
  ["Connect Put", "bare POST"],
  ["gRPC Put", "etcd put"],
  ["bare POST, BLAKE2b", "bare POST"],
  ["bare POST, 5,000 watches", "bare POST"],
  ["DNS with DNSSEC", "unsigned DNS"],
  ["REST GET", "REST GET, 0.1"],
  ["bare POST", "bare POST, 0.1"],
  ["REST GET, idle names", "REST GET"],
  ["BatchGet, in names", "REST GET"],
  ["REST GET, flood of bad signatures", "REST GET, limits on"],
  ["REST GET, flood of pki", "REST GET, limits on"],
];

/** Read once, after the rounds. Each gives a table. */
export const FACTS = {
  "channel, 1 GB": () => compareChannel(),
  relay: measureRelay,
  "log audit": async () => timeAudits((await main()).url),
  "log audit, 100,000 names": async () => timeAudits((await fewer()).url),
  "log storage in bytes for each name": async () => (await database()).stored,
  "log import, when the data set was made": async () => (await importedSet()).note,
};
