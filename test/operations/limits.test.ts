import { connect } from "node:net";
import { describe, expect, onTestFinished, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import {
  ALLOWANCES,
  MAX_OPERATIONS,
  MAX_TRACKED_ADDRESSES,
} from "../../src/phonebook/limits/capacity.js";
import { Gate } from "../../src/phonebook/limits/gate.js";
import { networkOf, RateLimiter } from "../../src/phonebook/limits/rate-limiter.js";
import { Batcher } from "../../src/protocol/base/batcher.js";
import { concat } from "../support/files.js";
import { bareSign, reasonOf } from "../support/interfaces.js";
import { eventually } from "../support/processes.js";
import { launch, useServer } from "../support/server.js";

const many = (length, make) => Promise.all(Array.from({ length }, (_, index) => make(index)));

describe("a rate limiter", () => {
  test("allows a burst, then its rate, and says how long to wait", () => {
    const limiter = new RateLimiter({ burst: 3, perSecond: 0.5 });
    expect([0, 0, 0, 0, 1000, 2000, 2000].map((now) => limiter.take("a", 1, now))).toEqual([
      0, 0, 0, 2, 1, 0, 2,
    ]);
    expect(limiter.take("b", 1, 2000)).toBe(0);
  });

  test("stays bounded without forgetting an address that keeps asking", () => {
    const limiter = new RateLimiter({ burst: 1, perSecond: 1 });
    limiter.take("flooder", 1, 0);
    for (let i = 0; i < 4 * MAX_TRACKED_ADDRESSES; i++) {
      limiter.take(`${i}`, 1, 0);
      if (i % 1000 === 0) expect(limiter.take("flooder", 1, 0)).toBe(1);
    }
    expect(limiter.size).toBeLessThanOrEqual(MAX_TRACKED_ADDRESSES);
  });

  test("counts an IPv6 /64 as one", () => {
    expect(
      new Set(
        ["2001:db8::1", "2001:db8::ffff:0:0:1", "2001:db8:0:1::1", "192.0.2.1", "192.0.2.2"].map(
          networkOf,
        ),
      ).size,
    ).toBe(4);
  });
});

describe("with limits on", () => {
  const server = useServer({ rateLimit: "on", trustedProxies: ["::1"] });
  const post = (from, name, signer, content = from) =>
    server.fetch(`/${name}/gua`, {
      method: "POST",
      headers: { "x-forwarded-for": from },
      body: concat(bareSign(signer, content), content),
    });

  test("a device updates ten names twice in a row, several times over", async () => {
    const owners = await many(10, () => server.provision());
    for (let round = 0; round < 10; round++) {
      const answers = await Promise.all(
        owners.map(({ name, identity }) => post(`2001:db8:1::${round + 1}`, name, identity)),
      );
      expect(answers.map(({ status }) => status)).toEqual(Array(10).fill(202));
    }
  });

  test("a stranger's failures never use up the owner's allowance, even from the same network", async () => {
    const { name, identity } = await server.provision();
    const stranger = Identity.generate();
    const answers = [];
    for (let round = 0; round < 8; round++)
      answers.push(...(await many(50, () => post("2001:db8:2::bad", name, stranger))));
    const limited = answers.filter(({ status }) => status === 429);
    expect([
      answers[0].status,
      limited.length > 200,
      limited[0].headers.get("retry-after"),
    ]).toEqual([403, true, "1"]);
    for (const from of ["2001:db8:2::1", "2001:db8:3::1"])
      expect((await post(from, name, identity)).status).toBe(202);
  });

  test("nor do replays that change nothing", async () => {
    const { name, identity } = await server.provision();
    for (let round = 0; round < 8; round++) {
      const answers = await many(50, () => post("2001:db8:4::1", name, identity));
      expect(new Set(answers.map(({ status }) => status))).toEqual(new Set([202]));
    }
  });

  test("challenges are limited, and the refusal says how long to wait", async () => {
    const headers = { "x-forwarded-for": "192.0.2.7" };
    const outcomes = await many(2 * ALLOWANCES.provisions.burst, () =>
      server.rpc.getChallenge({}, { headers }).catch((error) => error),
    );
    const refused = outcomes.filter((outcome) => outcome instanceof Error);
    expect(refused.length).toBeLessThanOrEqual(ALLOWANCES.provisions.burst);
    expect([reasonOf(refused[0]), refused[0].metadata.get("retry-after")]).toEqual([
      "RATE_LIMITED",
      "1",
    ]);
  });

  test("reads are limited too, and a batch counts for its size", async () => {
    const lookups = Array(100).fill({ name: "", file: "key" });
    const outcomes = await many(ALLOWANCES.reads.burst / 2, () =>
      server.phonebook.batchGet("192.0.2.8", lookups).catch((error) => error),
    );
    expect([outcomes[0].length, outcomes.at(-1).reason]).toEqual([100, "rate_limited"]);
  });
});

test("an address can hold 512 connections", async () => {
  const server = await launch({ rateLimit: "on" });
  const sockets = Array.from({ length: 520 }, () =>
    connect(server.port, "127.0.0.1")
      .on("error", () => {})
      .resume(),
  );
  onTestFinished(() => server.stop());
  await eventually(() => expect(sockets.filter(({ closed }) => closed)).toHaveLength(8), 8000);
  expect((await server.fetch("/healthz")).status).toBe(200);
});

test("overload is refused at once, and ends with the load", async () => {
  let release;
  const stuck = new Promise((resolve) => {
    release = resolve;
  });
  const [gate, batcher] = [new Gate(false), new Batcher((items) => stuck.then(() => items))];
  const load = Promise.all([
    many(MAX_OPERATIONS, () => gate.admit(() => stuck)),
    many(20_000, (i) => batcher.add(i)),
  ]);
  for (const extra of [gate.admit(() => stuck), batcher.add(1)]) {
    await expect(extra).rejects.toMatchObject({
      reason: "unavailable",
      retryAfterSeconds: 1,
      message: expect.stringContaining("overloaded"),
    });
  }
  release();
  await load;
  expect([await gate.admit(async () => 1), await batcher.add(2)]).toEqual([1, 2]);
});
