import { inspect } from "node:util";
import { describe, expect, test } from "vitest";
import { Densys, DensysError, Identity, webStoragePins } from "../../src/client/index.js";
import { toConnectError } from "../../src/server/rpc/call/call.js";
import { hex, text } from "../support/files.js";
import { freePort } from "../support/processes.js";
import { lostReply, meddlingServer } from "../support/proxy.js";
import { failureOf, uniqueName, useServer } from "../support/server.js";

const real = useServer();

test("provision solves the CAPTCHA, publishes both keys, and can be called again", async () => {
  const [name, identity, progress] = [uniqueName(), Identity.generate(), []];
  const record = await real
    .client()
    .provision(name, identity, { onProgress: (fraction) => progress.push(fraction) });
  expect(record).toMatchObject({
    name,
    revision: 2,
    locked: false,
    files: { key: { content: identity.keyFile, verified: true } },
  });
  expect([progress[0], progress.at(-1)]).toEqual([0, 1]);
  expect((await real.client().provision(name, identity)).revision).toBe(2);
  await expect(real.client().provision(name, Identity.generate())).rejects.toMatchObject({
    reason: "name_taken",
  });
  await expect(real.client().provision(name.replace("a", "а"), identity)).rejects.toMatchObject({
    reason: "look_alike",
  });
});

test("errors are typed", async () => {
  const { name } = await real.provision();
  const nowhere = new Densys({ server: `http://127.0.0.1:${await freePort()}`, retries: 0 });
  const errors = await Promise.all(
    [
      real.client().get(name, "gua"),
      real.client().resolve("nobody"),
      real.client().resolve("\ud800"),
      real.client().lock(name, Identity.generate()),
      real.client().put(name, "key", new Uint8Array(70_000), Identity.generate()),
      nowhere.resolve(name),
    ].map(failureOf),
  );
  expect(errors.map((error) => error instanceof DensysError && error.reason)).toEqual([
    ...[
      "file_not_found",
      "name_not_found",
      "invalid_name",
      "bad_signature",
      "too_large",
      "unreachable",
    ],
  ]);
  expect(
    await real.client().batchGet([
      { name, file: "key" },
      { name, file: "pki" },
      { name: "..", file: "key" },
    ]),
  ).toMatchObject([
    ...[{ verified: false }, { reason: "file_not_found" }, { reason: "invalid_name" }],
  ]);
});

test("the library waits as long as Retry-After says", async () => {
  const [{ name }, { instead, url }, calls] = [
    await real.provision(),
    await meddlingServer(real),
    [],
  ];
  instead.getRecord = (_request, honest) => {
    if (calls.push(performance.now()) > 1) return honest();
    throw toConnectError(new DensysError("rate_limited", "too many", { retryAfterSeconds: 2 }));
  };
  await new Densys({ server: url }).resolve(name);
  expect(calls[1] - calls[0]).toBeGreaterThanOrEqual(2000);
});

test("concurrent edits retry their conflicts, and none is lost", async () => {
  const { name, identity } = await real.provision();
  const append = (letter) =>
    real
      .client()
      .edit(name, "gua", (stored) => (stored ? text(stored.content) : "::1\n") + letter, identity);
  await Promise.all([..."abcdefghij"].map(append));
  expect([...text((await real.client().get(name, "gua")).content).slice(4)].sort().join("")).toBe(
    "abcdefghij",
  );
});

describe("when a reply is lost", () => {
  /** The first call of `method` reaches the server, and then `meanwhile` happens. */
  async function losing(method, meanwhile) {
    const { instead, url } = await meddlingServer(real);
    instead[method] = async (_request, honest) => {
      instead[method] = undefined;
      await honest();
      await meanwhile?.();
      throw lostReply();
    };
    return new Densys({ server: url });
  }
  const revisionOf = async (name) => (await real.client().resolve(name)).revision;

  test("a provision still succeeds", async () => {
    expect(
      (await (await losing("provision")).provision(uniqueName(), Identity.generate())).revision,
    ).toBe(2);
  });

  test.each([
    ["put", (client, name, owner) => client.put(name, "gua", "::1", owner)],
    ["setLock", (client, name, owner) => client.lock(name, owner)],
    ["rotate", (client, name, owner) => client.rotate(name, owner, Identity.generate())],
  ])("%s happens once", async (method, write) => {
    const { name, identity } = await real.provision();
    expect([await write(await losing(method), name, identity), await revisionOf(name)]).toEqual([
      2, 2,
    ]);
  });

  test("a put does not undo a later one", async () => {
    const { name, identity } = await real.provision();
    const client = await losing("put", () =>
      real.client().put(name, "gua", "::1\nlater", identity),
    );
    expect(await client.put(name, "gua", "::1\nearlier", identity)).toBe(2);
    expect(text((await client.get(name, "gua")).content)).toBe("::1\nlater");
  });

  test("an edit is made again if it never arrived, and says so if nobody can tell", async () => {
    const { name, identity } = await real.provision();
    const append = (client, letter) =>
      client.edit(name, "gua", (stored) => text(stored?.content ?? "::1\n") + letter, identity);
    const { instead, url } = await meddlingServer(real);
    instead.put = async () => {
      instead.put = undefined;
      await append(real.client(), "a");
      await real.client().lock(name, identity);
      throw lostReply();
    };
    expect(await append(new Densys({ server: url }), "b")).toBe(4);
    await expect(
      append(await losing("put", () => append(real.client(), "d")), "c"),
    ).rejects.toThrow(/whether the edit is there/);
    expect(text((await real.client().get(name, "gua")).content)).toBe("::1\nabcd");
  });

  test("a rotation succeeds although the new key has written since", async () => {
    const [{ name, identity }, heir] = [await real.provision(), Identity.generate()];
    const client = await losing("rotate", () => real.client().lock(name, heir));
    expect([await client.rotate(name, identity, heir), await revisionOf(name)]).toEqual([2, 3]);
  });

  test("a deletion succeeds, and spares the name's next registration", async () => {
    const [gone, back] = [await real.provision(), await real.provision()];
    await (await losing("delete")).delete(gone.name, "key", gone.identity);
    await (await losing("delete", () => real.provision(back.name, back.identity))).delete(
      back.name,
      "key",
      back.identity,
    );
    expect([
      (await real.client().checkName(gone.name)).status,
      await revisionOf(back.name),
    ]).toEqual(["free", 1]);
  });
});

test("pins outlast a client in a store that the caller gives", async () => {
  const items = new Map();
  const pins = webStoragePins({
    getItem: (key) => items.get(key) ?? null,
    setItem: (key, value) => items.set(key, value),
  });
  const { name, identity } = await real.provision();
  await real.client({ pins }).resolve(name.toUpperCase());
  await real.client().delete(name, "key", identity);
  await real.provision(name);
  await expect(real.client({ pins }).resolve(name)).rejects.toMatchObject({
    problem: "reregistered",
  });
});

test("an identity shows no secret when it is logged, and notices a damaged file", () => {
  const identity = Identity.generate();
  expect(inspect(identity, { depth: 9 }).match(/Uint8Array/g)).toHaveLength(1);
  expect(Object.keys(JSON.parse(JSON.stringify(identity)))).toEqual(["publicKey"]);
  expect(Identity.parse(identity.export()).keyFile).toEqual(identity.keyFile);
  expect(() =>
    Identity.parse(identity.export().replace(hex(identity.seed), "0".repeat(64))),
  ).toThrow(/damaged/);
});
