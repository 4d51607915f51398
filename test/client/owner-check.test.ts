import { Code } from "@connectrpc/connect";
import { describe, expect, test } from "vitest";
import { Identity, Reason, RecoveryPhrase } from "../../src/client/index.js";
import { concat } from "../support/files.js";
import { pgpKey } from "../support/pgp.js";
import { person } from "../support/processes.js";
import { failureOf, INVITE, uniqueName, useServer } from "../support/server.js";
import { logScene, problemOf, refusal } from "./log-scene.js";

// The cases that test/search/ is there to find the relatives of, against the real phonebook.

const real = useServer();
const env = { DENSYS_INVITE_TOKEN: INVITE };
const refusing = (reason, code) => () => Promise.reject(refusal(reason, code));

/** The scene's owner at the command, with the keys and the journal of the scene's client. */
async function commandOf({ name, identity, owner, served }) {
  const densys = person(served);
  const journal = await owner.exportJournal(name);
  await densys(
    ["import", name],
    JSON.stringify({
      format: "densys-keys-1",
      name,
      keys: [JSON.parse(identity.export())],
      journal,
    }),
  );
  return densys;
}

describe("a write that the log does not get", () => {
  test("a rotation that is shown to the owner: the command warns, and check fails", async () => {
    const scene = await logScene(real);
    const [densys, { name, log, publish }] = [await commandOf(scene), scene];
    expect((await densys(["rotate", name])).stderr).toContain("not in the server's log yet");
    log.epoch();
    expect(await densys.try(["check", name])).toMatchObject({
      code: 4,
      stderr: expect.stringContaining("not logged"),
    });
    await publish();
    await densys(["check", name]);
  });

  const phrase = RecoveryPhrase.generate();
  test.each([
    [
      "setRecoveryKey",
      ({ owner, name, identity }) => owner.setRecoveryKey(name, identity, phrase),
      "recovery key",
    ],
    ["delete", ({ owner, name, identity }) => owner.delete(name, "key", identity), "deletion"],
    [
      "replaceRecoveryKey",
      async ({ owner, name, identity, publish }) => {
        await owner.setRecoveryKey(name, identity, phrase);
        await publish();
        await owner.replaceRecoveryKey(name, phrase, RecoveryPhrase.generate());
      },
      "recovery key",
    ],
  ])("%s, acknowledged and dropped: check fails", async (method, write, what) => {
    const scene = await logScene(real);
    scene.served.instead[method] = () => ({ revision: 9n });
    await write(scene);
    expect(await failureOf(scene.owner.waitUntilLogged(scene.name))).toMatchObject({
      problem: "rollback",
      message: expect.stringContaining(`lack the latest ${what}`),
    });
    const second = scene.client();
    await second.check(scene.name, [scene.identity]);
    await second.importJournal(scene.name, await scene.owner.exportJournal(scene.name));
    for (const device of [scene.owner, second])
      expect((await device.check(scene.name)).changes).toMatchObject([{ kind: "dropped" }]);
  });

  test("once a later write is logged, the dropped one is listed until it is accepted", async () => {
    const { name, owner, identity, served, publish } = await logScene(real);
    served.instead.rotate = () => ({ revision: 3n });
    await owner.rotate(name, identity, Identity.generate());
    delete served.instead.rotate;
    await owner.trust(name);
    await owner.rotate(name, identity, Identity.generate());
    await publish();
    expect((await owner.check(name)).changes).toMatchObject([{ number: 3, kind: "dropped" }]);
    await owner.acknowledge(name, 3);
    expect((await owner.check(name)).changes).toEqual([]);
  });

  test("a refused write explains no record", async () => {
    const { name, owner, identity, served, publish } = await logScene(real);
    served.instead.rotate = (_, honest) =>
      honest().then(refusing(Reason.BAD_SIGNATURE, Code.PermissionDenied));
    await failureOf(owner.rotate(name, identity, Identity.generate()));
    await publish();
    expect((await owner.check(name)).changes).toMatchObject([{ number: 3 }]);
  });
});

describe("withholding never pays", () => {
  test('a pinned pki file that is denied, with no proof, is no "not found"', async () => {
    const { name, identity, owner, client, served, publish } = await logScene(real);
    const warnings = [];
    const [early, reader] = [client({ onUnlogged: (text) => warnings.push(text) }), client()];
    const { identity: successor, exported } = await pgpKey();
    await owner.rotate(name, identity, successor);
    await publish();
    await early.resolve(name);
    await owner.put(name, "pki", exported, successor);
    await publish();
    await reader.get(name, "pki");
    served.instead.get = refusing(Reason.FILE_NOT_FOUND, Code.NotFound);
    served.instead.batchProve = refusing(Reason.UNAVAILABLE, Code.Unavailable);
    expect((await failureOf(reader.get(name, "pki"))).reason).toBe("unavailable");
    expect((await failureOf(early.get(name, "pki"))).reason).toBe("file_not_found");
    expect(warnings).toEqual([expect.stringContaining("cannot be checked against the log")]);
  });

  test("an old key file with a raised revision is refused, and then so is its pin", async () => {
    const { name, identity, owner, client, served, record, publish, say } = await logScene(real);
    const [reader, old] = [client(), await record()];
    await reader.resolve(name);
    await owner.put(
      name,
      "key",
      concat(identity.publicKey.key, Identity.generate().keyFile.slice(32)),
      identity,
    );
    await publish();
    say({ ...old, revision: 99n });
    expect(await problemOf(reader.resolve(name))).toBe("contradicts_log");
    expect(await problemOf(client({ allowUnlogged: true }).resolve(name))).toBe("contradicts_log");
    served.instead.batchProve = refusing(Reason.UNAVAILABLE, Code.Unavailable);
    expect((await failureOf(reader.resolve(name))).reason).toBe("unavailable");
    expect(await reader.pinnedKeys(name)).toBeUndefined();
    served.instead = {};
    expect((await reader.resolve(name)).logged).toBe(true);
    expect(await reader.pinnedKeys(name)).toMatchObject({ revision: 3 });
  });

  test("a new encryption key that came with the proof of another file outdates the pin", async () => {
    const { name, identity, owner, client, publish } = await logScene(real);
    const reader = client();
    await owner.put(name, "gua", "::1", identity);
    await reader.resolve(name);
    await owner.put(
      name,
      "key",
      concat(identity.publicKey.key, Identity.generate().keyFile.slice(32)),
      identity,
    );
    await publish();
    expect((await reader.get(name, "gua")).logged).toBe(true);
    expect(await reader.pinnedKeys(name)).toBeUndefined();
  });

  test('"no such name" makes no key unused, and forget keeps it', async () => {
    const scene = await logScene(real);
    const [densys, { name, served }] = [await commandOf(scene), scene];
    served.instead.getRecord = refusing(Reason.NAME_NOT_FOUND, Code.NotFound);
    const [listed, forgotten] = await Promise.all([
      densys.json(["list"]),
      densys.try(["forget", name, "--all", "--yes"]),
    ]);
    expect(listed.names[0].keys).toMatchObject([{ status: "unknown" }]);
    expect(forgotten).toMatchObject({ code: 1, stderr: expect.stringContaining("--force") });
  });
});

describe("an honest server is not accused", () => {
  test("by a second device, with a journal in the export or without", async () => {
    const [name, first, second, third] = [
      uniqueName(),
      ...[1, 2, 3].map(() => person(real, { env })),
    ];
    await first(["provision", name]);
    const { journal: _, ...asBefore } = JSON.parse((await first(["export", name])).stdout);
    await third(["import", name], JSON.stringify(asBefore));
    await third(["check", name]);
    await first(["rotate", name]);
    await second(["import", name], (await first(["export", name])).stdout);
    await second(["check", name]);
    expect((await third.try(["check", name])).code).toBe(4);
  });

  test("when the second device's journal comes back, before a check or after one", async () => {
    const [name, identity] = [uniqueName(), Identity.generate()];
    const [first, second, third] = [1, 2, 3].map(() => real.client());
    const send = async (from, to) => to.importJournal(name, await from.exportJournal(name));
    await first.provision(name, identity, { inviteToken: INVITE });
    for (const other of [second, third]) await send(first, other);
    await second.rotate(name, identity, Identity.generate());
    await second.check(name);
    expect((await third.check(name)).changes).toHaveLength(1);
    for (const device of [first, third]) {
      await send(second, device);
      expect((await device.check(name)).changes).toEqual([]);
    }
  });

  test("after a name was deleted and provisioned twice between two checks", async () => {
    const [name, owner, identity] = [uniqueName(), real.client(), Identity.generate()];
    await owner.provision(name, identity, { inviteToken: INVITE });
    await owner.check(name);
    for (const _ of [1, 2]) {
      await owner.delete(name, "key", identity);
      await owner.provision(name, identity, { inviteToken: INVITE });
    }
    expect(await owner.check(name)).toMatchObject({ changes: [], records: 8 });
  });

  test("for the holders before the owner, and none can be added afterwards", async () => {
    const [name, earlier, identity] = [uniqueName(), real.client(), Identity.generate()];
    await earlier.provision(name, identity, { inviteToken: INVITE });
    await earlier.delete(name, "key", identity);
    await earlier.waitUntilLogged(name);
    const owner = real.client();
    await owner.provision(name, Identity.generate(), { inviteToken: INVITE });
    expect(await owner.check(name)).toMatchObject({ changes: [], earlierRecords: 3 });

    const { client, log, record, write } = await logScene(real);
    const [fresh, cheated] = [uniqueName(), client()];
    await cheated.provision(fresh, identity.publicKey, { inviteToken: INVITE });
    const made = await record(fresh);
    write(log, { ...made, registrationId: new Uint8Array(16) }).record(fresh, undefined);
    write(log, made, { kind: "provisioned" }).epoch();
    expect((await cheated.check(fresh)).changes.map(({ number }) => number)).toEqual([1, 2]);
  });
});
