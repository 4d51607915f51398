// @module-tag slow
import { createHash } from "node:crypto";
import { createSocket } from "node:dgram";
import { connect } from "node:net";
import { buffer } from "node:stream/consumers";
import dnsPacket from "dns-packet";
import { beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { SigningQueue } from "../../src/server/dns/listener.js";
import { successorOf } from "../../src/server/dns/wire/names.js";
import { SigningKey } from "../../src/server/dns/zone/key.js";
import { dnsQuery, exchange, question } from "../support/dns.js";
import { concat } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { CLI, eventually, run, succeed } from "../support/processes.js";
import { failureOf, launch, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";
import { delv, startUnbound } from "../support/validators.js";

const ZONE = "names.test";
const SIGNED = { dnsZone: ZONE, dnsNameServers: ["ns2.example", "ns1.example"], dnssec: "on" };
const DO = dnsPacket.DNSSEC_OK;
const CO = 0x4000;
const NXNAME = "UNKNOWN_128";
const server = useServer(SIGNED);

const host = (labels) => (labels ? `${labels}.${ZONE}` : ZONE);
const edns = (flags = DO, udpPayloadSize = 1232) => ({
  flags: dnsPacket.RECURSION_DESIRED,
  additionals: [{ type: "OPT", name: ".", udpPayloadSize, flags }],
});
const ask = (labels, type, more = edns(), to = server) => dnsQuery(to, host(labels), type, more);
const typesOf = (records) => records.map(({ type }) => type);
const admin = (at, args, { runner = succeed, input = "" } = {}) =>
  runner([...CLI, "admin", ...args], { env: { DATABASE_URL: at.databaseUrl }, input });
const adminJson = async (at, ...args) => JSON.parse((await admin(at, [...args, "--json"])).stdout);
async function another(settings) {
  const other = await launch({ ...SIGNED, ...settings });
  onTestFinished(() => other.stop());
  return other;
}
function spyOnSigning() {
  const spy = vi.spyOn(SigningKey.prototype, "sign");
  onTestFinished(() => spy.mockRestore());
  return spy;
}

const blobOf = (byte) =>
  concat([0, 0, 0, 11], Buffer.from("ssh-ed25519"), [0, 0, 0, 32], Buffer.alloc(32, byte));
const hostKey = (byte) => `ssh-host-key ssh-ed25519 ${blobOf(byte).toString("base64")}\n`;
/** With the zone, a first label of 50 characters makes the longest name that DNS has. */
const long = (first) => [first, ...Array(3).fill("x".repeat(63))].join(".");

let anchor;
beforeAll(async () => {
  await server.provision("keyless");
  for (const [spelling, text] of [
    ["laptop", hostKey(1) + hostKey(2)],
    ["printer.floor.home", ""],
    ["many", Array.from({ length: 11 }, (_, byte) => hostKey(byte)).join("")],
  ]) {
    const { name, identity } = await server.provision(spelling);
    await rest(server.url).put(name, "gua", `::1\n${text}`, identity);
  }
  anchor = await adminJson(server, "ds");
});

const PRESENT = [
  ["laptop", "AAAA"],
  ["LapTop", "TXT"],
  ["laptop", "SSHFP"],
  ["Printer.FLOOR.home", "AAAA"],
  ["nobody", "NSEC"],
  ...["SOA", "NS", "DNSKEY", "CDS", "CDNSKEY"].map((type) => ["", type]),
];
const ABSENT = [
  ["laptop", "A"],
  ["laptop", "DS"],
  ["KeyLess", "AAAA"],
  ["printer.floor.home", "SSHFP"],
  ["", "AAAA"],
  ["Floor.HOME", "AAAA"],
  ["home", "TXT"],
  ["NoBody", "AAAA"],
  ["a.b.laptop", "AAAA"],
  ["*", "AAAA"],
  ["_443._tcp.laptop", "TLSA"],
  ...[48, 49, 50].map((length) => [long("Z".repeat(length)), "AAAA"]),
];

describeWith(["unbound"], "a validating Unbound", () => {
  test("accepts answers, missing types, missing names and empty non-terminals", async () => {
    const unbound = await startUnbound(server, anchor);
    // Denials come first, so that one which denied too much would hide an answer.
    for (const asked of [...ABSENT, ...PRESENT]) {
      const { rcode, flag_ad, answers } = await ask(...asked, edns(), unbound);
      expect([asked, rcode, flag_ad, answers.length > 0]).toEqual([
        asked,
        expect.stringMatching(/NOERROR|NXDOMAIN/),
        true,
        PRESENT.includes(asked),
      ]);
    }
  });

  test("refuses the zone under a wrong anchor", async () => {
    const record = anchor.record.replace(anchor.digest, "0".repeat(64));
    const unbound = await startUnbound(server, { ...anchor, record });
    expect((await ask("laptop", "AAAA", edns(), unbound)).rcode).toBe("SERVFAIL");
  });
});

describeWith(["dig"], "delv", () => {
  test("accepts answers, and denials of names with any bytes", async () => {
    const validate = delv(server, anchor);
    for (const [labels, type] of PRESENT)
      expect(await validate(host(labels), type)).toMatch(/^; fully validated/m);
    const odd = ["a\\.B\\000\\200\\255", long("\\255".repeat(50)), long(`${"a".repeat(49)}\\@`)];
    for (const [labels, type] of [...ABSENT, ...odd.map((labels) => [labels, "A"])])
      expect(await validate(host(labels), type)).toContain("negative response, fully validated");
  });

  test("refuses the zone under a wrong anchor", async () => {
    const said = await delv(server, { ...anchor, digest: "0".repeat(64) })(host("laptop"), "AAAA");
    expect(said).toContain("broken trust chain");
  });
});

test("a switch prints the new DS record on a line of its own", async () => {
  const rolling = await another();
  await admin(rolling, ["rollover", "publish"]);
  const { stdout } = await admin(rolling, ["rollover", "switch", "--force"]);
  expect(stdout.split("\n")).toContain((await adminJson(rolling, "ds")).record);
});

describeWith(["dig", "unbound"], "a rollover", () => {
  test("keeps every step valid under each DS record that a resolver may hold", async () => {
    const rolling = await another();
    const old = await adminJson(rolling, "ds");
    const refusal = async (...args) =>
      (await admin(rolling, ["rollover", ...args], { runner: run })).stderr;
    const step = async (...args) => {
      const facts = await adminJson(rolling, "rollover", ...args);
      rolling.clock.offset += 5000;
      return facts;
    };
    const validUnder = async (ds) =>
      (await delv(rolling, ds)(host("nobody"), "A")).includes("fully validated");
    const cds = async () => (await ask("", "CDS", {}, rolling)).answers[0].data.readUInt16BE(0);
    const anHourPasses = () =>
      rolling.sql((sql) => sql`update zone_keys set since = since - interval '66 minutes'`);

    expect(await refusal("switch")).toContain("next step is densys admin rollover publish");
    expect(await step("publish")).toMatchObject({ ...old, rollover: { step: "switch" } });
    expect(await refusal("switch")).toContain("wait until");
    const caching = await startUnbound(rolling, old);
    expect((await ask("before", "A", edns(), caching)).flag_ad).toBe(true);
    expect(await cds()).toBe(old.keyTag);

    await anHourPasses();
    const fresh = await step("switch");
    expect(fresh.digest).not.toBe(old.digest);
    expect(await ask("after", "A", edns(), caching)).toMatchObject({ flag_ad: true });
    expect([await validUnder(old), await validUnder(fresh)]).toEqual([true, true]);
    expect(await cds()).toBe(fresh.keyTag);

    expect(await refusal("finish", "--force")).toContain("--yes");
    await step("finish", "--force", "--yes");
    expect([await validUnder(old), await validUnder(fresh)]).toEqual([false, true]);
  }, 120_000);
});

test.each([
  ["laptop", ["TXT", "AAAA", "SSHFP", "RRSIG", "NSEC"]],
  ["printer.floor.home", ["TXT", "AAAA", "RRSIG", "NSEC"]],
  ["keyless", ["TXT", "RRSIG", "NSEC"]],
  ["floor.home", ["RRSIG", "NSEC"]],
  ["NoBody", ["RRSIG", "NSEC", NXNAME]],
  ["", ["NS", "SOA", "RRSIG", "NSEC", "DNSKEY", "CDS", "CDNSKEY"]],
])("the denial at %j lists just its types, and names no neighbour", async (labels, rrtypes) => {
  const { rcode, authorities } = await ask(labels, "MX");
  expect([rcode, typesOf(authorities)]).toEqual(["NOERROR", ["SOA", "RRSIG", "NSEC", "RRSIG"]]);
  expect(authorities[2].data).toEqual({ nextDomain: `\0.${host(labels).toLowerCase()}`, rrtypes });
});

test("the name after one with no room below it is the nearest beside it", () => {
  const wire = (...labels) =>
    concat(...labels.map((label) => concat([label.length], Buffer.from(label, "latin1"))), [0]);
  const full = "\xff".repeat(63);
  const after = (first, second = full) =>
    successorOf(wire(first, second, full, full, "z"), wire("z"));
  const a = (count) => "a".repeat(count);
  expect(after(a(58))).toEqual(wire(`${a(58)}\0`, full, full, full, "z"));
  expect(after(`${a(57)}@\xff`)).toEqual(wire(`${a(57)}[`, full, full, full, "z"));
  expect(after(full.slice(4), a(63))).toEqual(wire(`${a(62)}b`, full, full, "z"));
  expect(after(full.slice(4))).toEqual(wire("z"));
});

test("the CO flag brings NXDOMAIN back, and NXNAME cannot be asked for", async () => {
  expect(await ask("nobody", "A", edns(DO | CO))).toMatchObject({
    rcode: "NXDOMAIN",
    authorities: { length: 4 },
    additionals: [{ flags: DO | CO }],
  });
  expect((await ask("floor.home", "A", edns(DO | CO))).rcode).toBe("NOERROR");
  expect((await ask("laptop", NXNAME)).rcode).toBe("FORMERR");
  expect(typesOf((await ask("laptop", "RRSIG")).answers)).toEqual(["RRSIG"]);
});

test("SSHFP has the SHA-256 of each host key", async () => {
  expect((await ask("laptop", "SSHFP", {})).answers.map(({ data }) => data)).toEqual(
    [1, 2].map((byte) => ({
      algorithm: 4,
      hash: 2,
      fingerprint: createHash("sha256").update(blobOf(byte)).digest("hex").toUpperCase(),
    })),
  );
});

test("without the DO bit, answers are those of an unsigned zone, which has nothing new", async () => {
  const unsigned = await another({ databaseUrl: server.databaseUrl, dnssec: "off" });
  for (const [labels, type] of [...ABSENT, ...PRESENT.slice(0, 2), ["", "NS"], ["", "SOA"]]) {
    const packet = question(host(labels), type, edns(CO));
    expect(await exchange(server, packet)).toEqual(await exchange(unsigned, packet));
  }
  for (const asked of [
    ["laptop", "SSHFP"],
    ["", "DNSKEY"],
  ]) {
    expect(await ask(...asked, edns(DO | CO), unsigned)).toMatchObject({
      answers: [],
      authorities: [{ type: "SOA" }],
      additionals: [{ flags: DO }],
    });
  }
});

test("a signed answer that does not fit is truncated, and comes whole over TCP", async () => {
  expect(await ask("many", "SSHFP", edns(DO, 512))).toMatchObject({ flag_tc: true, answers: [] });
  const packet = question(host("many"), "SSHFP", edns(DO, 512));
  const reply = await buffer(
    connect(server.dnsPort, "127.0.0.1").end(concat([0, packet.length], packet)),
  );
  expect(typesOf(dnsPacket.streamDecode(reply).answers).slice(10)).toEqual(["SSHFP", "RRSIG"]);
});

test("missing names share one allowance, and only a whole answer costs a signature", async () => {
  const limited = await another({ databaseUrl: server.databaseUrl, rateLimit: "on" });
  const signing = spyOnSigning();
  const whole = [];
  const socket = createSocket("udp6").on("message", (packet) => {
    const reply = dnsPacket.decode(packet);
    if (!reply.flag_tc) whole.push(reply);
  });
  onTestFinished(() => socket.close());
  for (let round = 0; round < 20; round++) {
    for (let i = 0; i < 50; i++) {
      const packet = question(host(`r${round}x${i}`), i % 2 ? "A" : "NSEC", edns());
      socket.send(packet, limited.dnsPort, "::1");
    }
    expect((await ask("laptop", "AAAA", {}, limited)).answers).toHaveLength(1);
  }
  // The rest is for the SOA: once, or twice if the hour has just changed.
  await eventually(() => expect([1, 2]).toContain(signing.mock.calls.length - whole.length));
  expect(whole.length).toBeGreaterThanOrEqual(100);
  expect(whole.length).toBeLessThan(500);
});

test("the apex is signed once, and again before that runs out", async () => {
  const other = await another({ databaseUrl: server.databaseUrl });
  other.clock.offset = 3_600_000 - (Date.now() % 3_600_000);
  const signature = async () => (await ask("", "DNSKEY", edns(), other)).answers[1].data;
  const first = await signature();
  other.clock.offset += 60_000;
  expect(await signature()).toEqual(first);
  other.clock.offset += 3_600_000;
  expect((await signature()).expiration).toBe(first.expiration + 3600);
});

test("a long queue of signatures is bounded, and lets other work in", async () => {
  const queue = new SigningQueue();
  const jobs = [];
  let signed = 0;
  const slowly = () => {
    for (const end = performance.now() + 0.1; performance.now() < end; );
    signed++;
  };
  while (!queue.isFull) jobs.push(queue.add(slowly));
  await new Promise(setImmediate);
  expect(signed).toBeLessThan(25);
  await Promise.all(jobs);
  expect([signed, queue.isFull]).toEqual([1000, false]);
});

test("servers share the key, and a backup brings it in place of a new database's", async () => {
  const keyOf = async (at) => (await ask("", "DNSKEY", {}, at)).answers.map(({ data }) => data.key);
  const key = [Buffer.from(anchor.publicKey, "base64")];
  expect(await keyOf(await another({ databaseUrl: server.databaseUrl }))).toEqual(key);
  const restored = await another();
  expect(await keyOf(restored)).not.toEqual(key);
  await admin(restored, ["import"], { input: (await admin(server, ["export"])).stdout });
  restored.clock.offset += 5000;
  expect(await keyOf(restored)).toEqual(key);
  expect((await admin(restored, ["ds"])).stdout).toMatch(
    new RegExp(`^names\\.test\\. IN DS \\d+ 13 2 ${anchor.digest}\n$`),
  );
});

test("what is missing for DNSSEC is named", async () => {
  expect((await failureOf(launch({ dnssec: "on" }))).message).toContain("DENSYS_DNS_ZONE");
  const { code, stderr } = await admin(await another({ dnssec: "off" }), ["ds"], { runner: run });
  expect([code, stderr]).toEqual([1, expect.stringContaining("DENSYS_DNSSEC=on")]);
});
