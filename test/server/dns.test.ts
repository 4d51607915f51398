import { createSocket } from "node:dgram";
import { connect } from "node:net";
import { buffer } from "node:stream/consumers";
import { domainToASCII } from "node:url";
import dnsPacket from "dns-packet";
import fc from "fast-check";
import { beforeAll, expect, inject, onTestFinished, test } from "vitest";
import { dnsQuery, exchange, question } from "../support/dns.js";
import { concat, hex } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { eventually, succeed } from "../support/processes.js";
import { launch, useServer, withSql } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const ZONE = "names.test";
const server = useServer({ dnsZone: ZONE, dnsNameServers: ["ns1.example", "ns2.example"] });
const ask = (labels, type = "AAAA", more = {}) =>
  dnsQuery(server, labels ? `${labels}.${ZONE}` : ZONE, type, more);
const edns = (more) => ({
  additionals: [{ type: "OPT", name: ".", udpPayloadSize: 4096, ...more }],
});
const negative = (rcode) => ({
  rcode,
  flag_aa: true,
  answers: [],
  authorities: [{ type: "SOA", name: ZONE, ttl: 30, data: { minimum: 30 } }],
});
const ADDRESS = {
  rcode: "NOERROR",
  flag_aa: true,
  flag_ra: false,
  answers: [{ type: "AAAA", ttl: 30, data: "::1" }],
};

let keyless;
beforeAll(async () => {
  keyless = await server.provision("keyless");
  for (const spelling of ["laptop", "funштraße", "a.b.straße", "bob@example.org", "🦊"]) {
    const { name, identity } = await server.provision(spelling);
    await rest(server.url).put(name, "gua", "0:0::0.0.0.1\nnote", identity);
  }
});

test("AAAA comes from gua and TXT from the owner key, in the question's letter case", async () => {
  const answer = await dnsQuery(server, "LapTop.NAMES.test", "AAAA", {
    flags: dnsPacket.RECURSION_DESIRED,
  });
  expect(answer).toMatchObject({
    ...ADDRESS,
    id: 7,
    flag_rd: true,
    questions: [{ name: "LapTop.NAMES.test" }],
  });
  expect(answer.answers[0].name).toBe("LapTop.NAMES.test");
  expect(String((await ask("keyless", "TXT")).answers[0].data)).toBe(
    `v=densys1 scheme=ed25519 key=${hex(keyless.key)}`,
  );
});

test.each(["funштraße", "funштrasse", "a.b.straße", "a.b.strasse", "🦊"])(
  "%s answers as a browser would ask",
  async (name) => {
    expect(await ask(domainToASCII(name).toUpperCase())).toMatchObject(ADDRESS);
  },
);

test("a name that is no host name answers at its derived label, which nobody can take over", async () => {
  const { dnsName } = await server.client().resolve("bob@example.org");
  expect(dnsName).toMatch(/^n-[a-z2-7]{32}\.names\.test$/);
  const squatter = await server.provision(dnsName.split(".")[0]);
  expect(await dnsQuery(server, dnsName, "AAAA")).toMatchObject(ADDRESS);
  const own = await dnsQuery(server, (await server.client().resolve(squatter.name)).dnsName, "TXT");
  expect(String(own.answers[0].data)).toContain(hex(squatter.key));
});

test.each([
  ["keyless", "AAAA", "NOERROR"],
  ["laptop", "A", "NOERROR"],
  ["", "AAAA", "NOERROR"],
  ["strasse", "A", "NOERROR"],
  ["b.xn--strae-oqa", "NS", "NOERROR"],
  ["nobody", "AAAA", "NXDOMAIN"],
  ["x.laptop", "AAAA", "NXDOMAIN"],
  ["trasse", "A", "NXDOMAIN"],
  ["org", "A", "NXDOMAIN"],
  ["bob@example.org", "AAAA", "NXDOMAIN"],
  ["xn--zz", "AAAA", "NXDOMAIN"],
  ["_", "A", "NXDOMAIN"],
])("%j %s has no answer: %s with the SOA", async (labels, type, rcode) => {
  expect(await ask(labels, type)).toMatchObject(negative(rcode));
});

test("the apex has SOA and NS, and ANY gets one record", async () => {
  expect((await ask("", "SOA")).answers).toMatchObject([
    { type: "SOA", data: { mname: "ns1.example" } },
  ]);
  expect((await ask("", "NS")).answers.map(({ data }) => data)).toEqual([
    "ns1.example",
    "ns2.example",
  ]);
  expect([(await ask("", "ANY")).answers, (await ask("laptop", "ANY")).answers]).toMatchObject([
    [{ type: "SOA" }],
    [{ type: "TXT" }],
  ]);
});

test("other zones, classes and transfers are refused", async () => {
  const chaos = { questions: [{ name: ZONE, type: "TXT", class: "CH" }] };
  for (const asked of [
    ["example.org", "A"],
    [`x${ZONE}`, "A"],
    ["test", "NS"],
    [".", "NS"],
    [ZONE, "AXFR"],
    [ZONE, "TXT", chaos],
  ]) {
    expect(await dnsQuery(server, ...asked)).toMatchObject({
      rcode: "REFUSED",
      flag_aa: false,
      answers: [],
    });
  }
  expect((await ask("laptop", "AAAA", { flags: 5 << 11 })).rcode).toBe("NOTIMP");
});

test("EDNS is answered in kind", async () => {
  expect((await ask("laptop")).additionals).toEqual([]);
  expect(
    (await ask("laptop", "AAAA", edns({ flags: dnsPacket.DNSSEC_OK }))).additionals,
  ).toMatchObject([{ udpPayloadSize: 1232, flag_do: true }]);
  expect(await ask("laptop", "AAAA", edns({ ednsVersion: 1 }))).toMatchObject({
    answers: [],
    additionals: [{ extendedRcode: 1, ednsVersion: 0 }],
  });
});

test("FORMERR and NOTIMP carry an OPT record exactly when the query has one", async () => {
  const asked = { name: `laptop.${ZONE}`, type: "AAAA" };
  const [opt] = edns({ flags: dnsPacket.DNSSEC_OK }).additionals;
  const filler = Array(5).fill({ type: "A", name: ZONE, data: "192.0.2.1" });
  const kept = [{ type: "OPT", udpPayloadSize: 1232, flag_do: true, extendedRcode: 0 }];
  for (const [rcode, more] of [
    ["FORMERR", { questions: [] }],
    ["FORMERR", { questions: [asked, asked] }],
    ["FORMERR", { answers: filler }],
    ["NOTIMP", { flags: 2 << 11, questions: [] }],
    ["NOTIMP", { flags: 4 << 11 }],
    ["NOTIMP", { flags: 5 << 11, authorities: filler }],
  ]) {
    expect(await ask("laptop", "AAAA", more)).toMatchObject({ rcode, additionals: [] });
    expect(await ask("laptop", "AAAA", { ...more, additionals: [opt] })).toMatchObject({
      rcode,
      additionals: kept,
    });
  }
  const whole = question(asked.name, "AAAA", { additionals: [opt] });
  for (const badOpt of [
    question(asked.name, "AAAA", { additionals: [opt, opt] }),
    question(asked.name, "AAAA", { answers: [opt] }),
    concat(whole.subarray(0, -2), [0, 9, 1]),
    concat(whole.subarray(0, -11), [0xc0, 12], whole.subarray(-10)),
  ]) {
    expect(dnsPacket.decode(await exchange(server, badOpt))).toMatchObject({
      rcode: "FORMERR",
      additionals: kept,
    });
  }
});

test("an answer that does not fit is truncated, and comes whole with EDNS or over TCP", async () => {
  const wide = await launch({
    dnsZone: ZONE,
    dnsNameServers: [..."abcdefghij"].map((c) => `${c.repeat(60)}.example`),
  });
  onTestFinished(() => wide.stop());
  expect(await dnsQuery(wide, ZONE, "NS")).toMatchObject({ flag_tc: true, answers: [] });
  expect(await dnsQuery(wide, ZONE, "NS", edns())).toMatchObject({
    flag_tc: false,
    answers: { length: 10 },
  });
  const frame = concat([0, question(ZONE, "NS").length], question(ZONE, "NS"));
  const replies = await buffer(connect(wide.dnsPort, "127.0.0.1").end(concat(frame, frame)));
  for (const reply of [replies, replies.subarray(replies.length / 2)])
    expect(dnsPacket.streamDecode(reply).answers).toHaveLength(10);
});

test("a dot inside a label is not a boundary, and is echoed", async () => {
  const packet = Buffer.from(
    question(`a-b.strasse.${ZONE}`, "AAAA").toString("latin1").replace("a-b", "a.b"),
    "latin1",
  );
  const reply = await exchange(server, packet);
  expect([dnsPacket.decode(reply).rcode, reply.includes(packet.subarray(12))]).toEqual([
    "NXDOMAIN",
    true,
  ]);
});

test("malformed packets get FORMERR or silence, and do no harm", async () => {
  const good = question(`laptop.${ZONE}`, "AAAA", edns());
  expect(
    dnsPacket.decode(await exchange(server, concat(good.subarray(0, 12), [0xc0, 12, 0, 1, 0, 1])))
      .rcode,
  ).toBe("FORMERR");
  const response = dnsPacket.encode({
    type: "response",
    id: 9,
    questions: [{ name: ZONE, type: "SOA" }],
  });
  expect(dnsPacket.decode(await exchange(server, response, Buffer.alloc(3), good)).id).toBe(7);
  await fc.assert(
    fc.asyncProperty(
      fc.array(fc.tuple(fc.nat(good.length - 1), fc.nat(255))),
      fc.nat(20),
      async (edits, cut) => {
        const packet = Buffer.from(good);
        for (const [index, byte] of edits) packet[index] = byte;
        expect(
          dnsPacket.decode(await exchange(server, packet.subarray(0, good.length - cut), good))
            .type,
        ).toBe("response");
      },
    ),
  );
  expect(await ask("laptop")).toMatchObject(ADDRESS);
});

test("a flood of one answer is thinned to truncated hints, while other answers flow", async () => {
  const limited = await launch({ dnsZone: ZONE, rateLimit: "on", databaseUrl: server.databaseUrl });
  const replies = [];
  const socket = createSocket("udp6").on("message", (reply) =>
    replies.push(dnsPacket.decode(reply)),
  );
  onTestFinished(() => socket.close() && limited.stop());
  for (let round = 0; round < 20; round++) {
    for (let i = 0; i < 50; i++)
      socket.send(question(`r${round}x${i}.${ZONE}`, "A"), limited.dnsPort, "::1");
    expect(await dnsQuery(limited, `laptop.${ZONE}`, "AAAA")).toMatchObject(ADDRESS);
  }
  await eventually(() =>
    expect(replies.filter(({ flag_tc }) => flag_tc).length).toBeGreaterThan(100),
  );
  expect(replies.filter(({ flag_tc }) => !flag_tc).length).toBeLessThan(500);
  expect(replies.length).toBeLessThan(900);
});

test("without its database, the server says SERVFAIL and 503, and then recovers", async () => {
  const database = /\/(test_\w+)/.exec(server.databaseUrl)[1];
  const admin = (statement) => withSql(inject("postgresUrl"), (sql) => sql.unsafe(statement));
  await admin(`alter database ${database} allow_connections false`);
  await admin(
    `select pg_terminate_backend(pid) from pg_stat_activity where datname = '${database}'`,
  );
  expect((await ask("laptop")).rcode).toBe("SERVFAIL");
  const answers = await Promise.all(
    ["/laptop/key", "/readyz", "/healthz"].map((path) => server.fetch(path)),
  );
  expect(answers.map(({ status, headers }) => [status, headers.get("retry-after")])).toEqual([
    [503, "1"],
    [503, "1"],
    [200, null],
  ]);
  await admin(`alter database ${database} allow_connections true`);
  await eventually(async () => expect(await ask("laptop")).toMatchObject(ADDRESS));
});

describeWith(["dig"], "dig", () => {
  test.each(["+notcp", "+tcp", "+noedns"])("finds a Unicode name with %s", async (option) => {
    const dig = [
      "dig",
      "+short",
      "+idnin",
      option,
      "@127.0.0.1",
      "-p",
      `${server.dnsPort}`,
      `funштraße.${ZONE}`,
      "AAAA",
    ];
    expect((await succeed(dig, { env: { LC_ALL: "C.UTF-8" } })).stdout).toBe("::1\n");
  });
});
