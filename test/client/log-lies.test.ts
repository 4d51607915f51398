import { Code } from "@connectrpc/connect";
import * as openpgp from "openpgp";
import { describe, expect, test } from "vitest";
import { WatchResponse_Event as Event } from "../../gen/densys/v1/phonebook_pb.js";
import { audit } from "../../src/audit/audit.js";
import { diskFolder } from "../../src/cli/commands/audit/disk-folder.js";
import { revocationOf } from "../../src/client/claims/openpgp-key.js";
import { Identity, Reason, RecoveryPhrase, readOpenPgpKey } from "../../src/client/index.js";
import { addCheckpoint, requestFor, spawnWitness } from "../audit/scene.js";
import { concat, tempDir } from "../support/files.js";
import { MemoryLog, seedOf, witnessKey } from "../support/memory-log.js";
import { pgpKey } from "../support/pgp.js";
import { eventually } from "../support/processes.js";
import { failureOf, uniqueName, useServer } from "../support/server.js";
import { logScene, problemOf, refusal } from "./log-scene.js";

// The server in these tests holds the log's real keys.

const real = useServer();
const impostor = Identity.generate();
const withKey = (record, content) => ({ ...record, key: { content } });

describe("a false key at the first look", () => {
  test.each([
    ["signing", () => impostor.keyFile],
    ["encryption", ({ publicKey }) => concat(publicKey.key, impostor.keyFile.slice(32))],
  ])("%s key, outside the log: the client catches it, and pins nothing", async (which, keyFile) => {
    const { name, identity, client, record, say } = await logScene(real);
    const [pins, lie] = [new Map(), withKey(await record(), keyFile(identity))];
    say(lie);
    const error = await failureOf(client({ pins, allowUnlogged: true }).resolve(name));
    expect(error).toMatchObject({ problem: "contradicts_log", subject: name });
    expect(error.message).toContain(`${which} key`);
    expect(await problemOf(client({ pins }).trust(name))).toBe("contradicts_log");
    say({ ...lie, revision: 99n });
    expect((await failureOf(client({ pins }).resolve(name))).reason).toBe("not_verified");
    expect(pins.size).toBe(0);
  });

  test("in get and batchGet: the client catches it", async () => {
    const { name, client, served } = await logScene(real);
    const found = await real.rpc.get({ name, file: 1 });
    const value = { ...found, content: impostor.keyFile, ownerKey: impostor.publicKey.key };
    Object.assign(value, { proof: undefined, $typeName: undefined });
    served.instead.get = () => value;
    served.instead.batchGet = () => ({ results: [{ outcome: { case: "found", value } }] });
    expect(await problemOf(client().get(name, "key"))).toBe("contradicts_log");
    const [result] = await client().batchGet([{ name, file: "key" }]);
    expect(result.problem).toBe("contradicts_log");
  });

  test("put into the log and taken out again: the owner's check catches it", async () => {
    const { name, owner, client, log, record, write, say, served, publish } = await logScene(real);
    expect((await owner.check(name)).changes).toEqual([]);
    const lie = withKey(await record(), impostor.keyFile);
    write(log, lie).epoch();
    say(lie);
    expect((await client().resolve(name)).logged).toBe(true);
    delete served.instead.getRecord;
    await publish();
    const { changes } = await owner.check(name);
    expect(changes.map(({ number }) => number)).toEqual([3, 4]);
    expect(changes[0].changed.owner).toContain(Buffer.from(impostor.publicKey.key).toString("hex"));
  });
});

describe("a withheld change", () => {
  const changes = {
    rotation: ({ owner, name, identity }) => owner.rotate(name, identity, Identity.generate()),
    async recovery({ owner, name, identity }, look) {
      const phrase = RecoveryPhrase.generate();
      await owner.setRecoveryKey(name, identity, phrase);
      await look();
      await owner.recover(name, phrase, Identity.generate());
    },
    async pki({ owner, name, identity }, look) {
      const { identity: heir, exported } = await pgpKey();
      await owner.rotate(name, identity, heir);
      await look();
      await owner.put(name, "pki", exported, heir);
    },
  };

  test.each(Object.keys(changes))("%s: the client catches it, pinned or not", async (kind) => {
    const scene = await logScene(real);
    const { name, client, record, publish, say } = scene;
    const reader = client();
    let old = await record();
    await reader.resolve(name);
    await changes[kind](scene, async () => {
      await publish();
      await reader.resolve(name);
      old = await record();
    });
    await publish();
    say(old);
    expect(await problemOf(client().resolve(name))).toBe("contradicts_log");
    expect(await problemOf(reader.resolve(name))).toBe("contradicts_log");
    // No signature covers the revision, so the server can pretend that the log is behind.
    say({ ...old, revision: 99n });
    // Nor does one cover the deletion of pki, which an honest log may not have yet.
    expect(await problemOf(reader.resolve(name))).toBe(
      kind === "pki" ? "not_logged" : "contradicts_log",
    );
    expect((await failureOf(client().resolve(name))).reason).toBe("not_verified");
  });

  test("a pki file that get denies: the client catches it", async () => {
    const { name, client, log, record, write } = await logScene(real);
    expect((await failureOf(client().get(name, "pki"))).reason).toBe("file_not_found");
    write(log, { ...(await record()), pki: { content: Uint8Array.of(1) } }).epoch();
    expect(await problemOf(client().get(name, "pki"))).toBe("withheld");
  });

  test("a revocation beside the file: the pin catches it, once it has been seen", async () => {
    const { served, client } = await logScene(real);
    served.log = undefined;
    const { exported: body, secret } = await pgpKey();
    const key = await openpgp.readPrivateKey({ binaryKey: secret });
    const { publicKey } = await openpgp.revokeKey({ key, format: "binary" });
    const pkiRevocation = revocationOf(readOpenPgpKey(body).key, publicKey);
    const { name } = await real.provision(undefined, readOpenPgpKey(body).key);
    await real.fetch(`/${name}/pki`, { method: "POST", body });
    const reader = client();
    served.instead.get = async (_, honest) => ({ ...(await honest()), pkiRevocation });
    expect((await reader.get(name, "pki")).revoked).toBe(true);
    delete served.instead.get;
    expect((await reader.resolve(name)).files.pki.revoked).toBe(true);
    expect((await client().resolve(name)).files.pki.revoked).toBeUndefined();
  });
});

test('a false "no such name": the client catches it', async () => {
  const { name, client, served } = await logScene(real);
  const free = uniqueName();
  expect((await failureOf(client().resolve(free))).reason).toBe("name_not_found");
  served.instead.getRecord = () => Promise.reject(refusal(Reason.NAME_NOT_FOUND, Code.NotFound));
  expect(await problemOf(client().resolve(name))).toBe("withheld");
});

test("an old epoch: the client catches it, by its age or by one that it has seen", async () => {
  const { name, client, log } = await logScene(real);
  const [reader, old] = [client(), log.published];
  log.epoch();
  await reader.resolve(name);
  log.published = old;
  expect(await problemOf(reader.resolve(name))).toBe("log_rollback");
  log.epoch({ time: new Date(Date.now() - 16 * 60_000) });
  expect(await problemOf(client().resolve(name))).toBe("not_logged");
  expect((await reader.resolve(name)).logged).toBe(false);
});

test("an epoch that is dated ahead: the client and the audit catch it", async () => {
  const { name, client, log, served } = await logScene(real);
  const audited = () => audit({ server: served.url, folder: diskFolder(tempDir()) });
  log.epoch({ time: new Date(Date.now() + 16 * 60_000) });
  expect(await problemOf(client().resolve(name))).toBe("not_logged");
  expect((await failureOf(audited())).message).toContain("clock is ahead");
  log.epoch();
  expect((await client().resolve(name)).logged).toBe(true);
  expect((await audited()).epochs).toBe(5);
});

describe("a lie that is made to pass the owner's check", () => {
  test("a rotation that keeps the old encryption key is listed", async () => {
    const { name, owner, identity, log, record, write, say } = await logScene(real);
    const heir = Identity.generate();
    await owner.rotate(name, identity, heir);
    const lie = withKey(await record(), concat(heir.publicKey.key, identity.keyFile.slice(32)));
    write(log, lie).epoch();
    say(lie);
    expect((await owner.check(name)).changes).toMatchObject([
      { number: 3, kind: "dropped" },
      { number: 3, kind: "changed" },
    ]);
  });

  test("a rotation that is acknowledged and dropped is an error", async () => {
    const { name, owner, identity, record, say } = await logScene(real);
    const old = await record();
    await owner.rotate(name, identity, Identity.generate());
    say({ ...old, revision: 99n });
    const error = await failureOf(owner.check(name));
    expect(error.message).toContain("lack the latest signing key and encryption key");
  });

  test.each(["provisioned", "imported"])(
    "also behind a record of kind %s with an inflated revision",
    async (kind) => {
      const { name, identity, client, served, record, publish, say } = await logScene(real);
      served.log = new MemoryLog();
      await publish({ kind, revision: 99 });
      const [owner, old] = [client(), await record()];
      if (kind === "imported") await owner.resolve(name);
      await owner.rotate(name, identity, Identity.generate());
      say({ ...old, revision: 99n });
      expect((await owner.check(name, [identity])).changes).toMatchObject([
        { kind: kind === "imported" ? kind : "dropped", changed: { owner: expect.any(String) } },
      ]);
    },
  );

  test("a false key is not passed off as an earlier holder's", async () => {
    const { name, owner, identity, log, record, write, publish } = await logScene(real);
    write(log, withKey(await record(), impostor.keyFile)).record(name, undefined);
    await publish({ kind: "provisioned" });
    const { changes } = await owner.check(name, [identity]);
    expect(changes.map(({ number }) => number)).toEqual([3, 4, 5]);
  });

  test("earlier holders, whom nothing can rule out, are counted at every check", async () => {
    const { name, identity, client, served, record, write, publish } = await logScene(real);
    served.log = new MemoryLog();
    const earlier = { ...(await record()), registrationId: new Uint8Array(16) };
    write(served.log, earlier).record(name, undefined);
    await publish({ kind: "provisioned" });
    const owner = client();
    for (const _ of [1, 2])
      expect(await owner.check(name, [identity])).toMatchObject({ changes: [], earlierRecords: 2 });
  });
});

test("a watch refuses a streamed lie, and comes back to an answer that was not logged", async () => {
  const { name, client, log, served, record } = await logScene(real);
  const honest = await record();
  log.epoch({ time: new Date(Date.now() - 16 * 60_000) });
  served.instead.watch = async function* () {
    yield { name, event: Event.RECORD, record: honest };
    yield { event: Event.HEARTBEAT };
    await new Promise((asked) => {
      served.instead.getRecord = () => void asked();
    });
    log.epoch();
    yield { event: Event.HEARTBEAT };
    yield {
      name,
      event: Event.RECORD,
      record: { ...withKey(honest, impostor.keyFile), revision: 9n, $typeName: undefined },
    };
    // The log has the name, so the client asks again and reports the true record.
    yield { name, event: Event.DELETED };
  };
  const seen = [];
  for await (const update of client().watch([name]))
    if (seen.push(update.error?.problem ?? update.event) === 4) break;
  expect(seen).toEqual(["not_logged", "record", "key_swapped", "record"]);
});

describe("two logs for two clients", () => {
  test.each([0, 3])("the client that meets both catches it, %i entries on", async (more) => {
    const { name, client, log, served } = await logScene(real);
    const [logStore, fork] = [new Map(), log.fork()];
    const reader = client({ pins: Object.assign(new Map(), { logStore }) });
    const shown = log.epoch();
    await reader.resolve(name);
    for (let step = 0; step <= more; step++) fork.epoch({ time: new Date(Date.now() - 1000) });
    served.log = fork;
    const { problem, evidence } = await failureOf(reader.resolve(name));
    expect(problem).toBe("log_forked");
    expect(evidence.before.checkpoint).toBe(shown.checkpoint);
    expect(evidence.shown.checkpoint).toBe(fork.published.checkpoint);
    expect([...logStore.values()]).toContainEqual(evidence);
  });

  test("the witness signs only one, and the client refuses the other", async () => {
    const { name, client, log, served } = await logScene(real, { witnesses: [witnessKey("w")] });
    const fork = log.fork();
    fork.epoch({ cosigners: [], time: new Date(Date.now() + 1000) });
    log.epoch();
    const witness = await spawnWitness(served.url);
    expect(await statusOf(witness, log, 0)).toBe(200);
    expect(await client().resolve(name)).toMatchObject({ logged: true, witnesses: 1 });
    served.log = fork;
    expect(await statusOf(witness, fork, log.published.size)).toBe(422);
    expect(await problemOf(client().resolve(name))).toBe("not_logged");
  });
});

test("a false map for one epoch: the witness and the audit catch it, and then the client", async () => {
  const { name, client, log, served, record, write, say } = await logScene(real);
  const [reader, lie] = [client(), withKey(await record(), impostor.keyFile)];
  log.epoch({ shown: write(log.fork(), lie) });
  say(lie);
  expect((await reader.resolve(name)).logged).toBe(true);
  expect(await statusOf(await spawnWitness(served.url), log, 0)).toBe(422);
  log.epoch();
  const audited = await failureOf(audit({ server: served.url, folder: diskFolder(tempDir()) }));
  expect(audited.message).toContain("false map");
  expect(await problemOf(reader.resolve(name))).toBe("log_forked");
});

test("a second VRF key: the returning client and the audit catch it", async () => {
  const { name, client, log, served } = await logScene(real);
  const reader = client();
  await reader.resolve(name);
  log.useVrf(seedOf("second"));
  log.epoch();
  expect(await problemOf(reader.resolve(name))).toBe("vrf_key_swapped");
  const audited = await failureOf(audit({ server: served.url, folder: diskFolder(tempDir()) }));
  expect(audited.message).toContain("second VRF key");
});

describe("a log that vanishes", () => {
  test("the client catches it, by its policy or by a pin alone", async () => {
    const { name, client, served, log } = await logScene(real);
    const pins = new Map();
    const reader = client({ pins });
    await reader.resolve(name);
    served.log = undefined;
    for (const one of [reader, client({ pins: new Map(pins) }), client({ logPolicy: log.policy })])
      expect(await problemOf(one.resolve(name))).toBe("log_vanished");
    expect(await problemOf(reader.resolve(uniqueName()))).toBe("log_vanished");
    await reader.trustLog(null);
    expect((await reader.resolve(name)).logged).toBe(false);
  });

  test("or gives way to another: the client catches it until the user accepts that", async () => {
    const { name, owner, served, publish } = await logScene(real);
    await owner.check(name);
    served.log = new MemoryLog({ seed: seedOf("new"), vrfSeed: seedOf("new") });
    await publish({ kind: "imported" });
    const error = await failureOf(owner.resolve(name));
    expect(error).toMatchObject({ problem: "log_changed", offeredPolicy: served.log.policy });
    await owner.trustLog();
    expect((await owner.resolve(name)).logged).toBe(true);
    expect((await owner.check(name)).changes).toEqual([]);
  });
});

function statusOf(witness, log, oldSize) {
  return eventually(async () => {
    const { status } = await addCheckpoint(witness, await requestFor(log, oldSize));
    expect(status).not.toBe(503);
    return status;
  });
}
