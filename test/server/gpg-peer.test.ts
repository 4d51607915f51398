// @module-tag slow
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Identity, readOpenPgpKey } from "../../src/client/index.js";
import { dearmor } from "../../src/protocol/pki/format/armor.js";
import { framePacket, walkPackets } from "../../src/protocol/pki/format/packets.js";
import { concat, fixture, hex, repoPath } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { useGpg } from "../support/pgp.js";
import { CLI, succeed } from "../support/processes.js";
import { releasedDatabase } from "../support/release.js";
import { createDatabase, DAY, launch, uniqueName, useServer, withSql } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const server = useServer();
const post = async (name, file) => (await rest(server.url).put(name, "pki", file)).status;
const fileOf = async (name) => (await rest(server.url).get(name, "pki")).content;
const statusOf = async (at, id) => (await at.fetch(`/pks/lookup?op=get&search=0x${id}`)).status;

async function publish(file, name = uniqueName()) {
  await server.provision(name, readOpenPgpKey(file).key);
  expect(await post(name, file)).toBe(202);
  return name;
}

async function launchOn(databaseUrl) {
  const other = await launch({ databaseUrl });
  onTestFinished(() => other.stop());
  return other;
}

/** Adds an unknown critical subpacket to a signature's unhashed area. */
function tampered(body) {
  const at = 6 + Buffer.from(body).readUInt16BE(4);
  return framePacket(
    2,
    concat(body.subarray(0, at), [0, body[at + 1] + 3, 2, 0x80 | 100, 7], body.subarray(at + 2)),
  );
}

describeWith(["gpg", "dirmngr"], "with gpg as the peer", () => {
  const newGpg = useGpg();
  function newPeer({ port } = server) {
    const peer = newGpg();
    // Keeps gpg from looking for Tor, or asking DNS or a web key directory.
    writeFileSync(join(peer.home, "dirmngr.conf"), "no-use-tor\nstandard-resolver\n");
    writeFileSync(
      join(peer.home, "gpg.conf"),
      `keyserver hkp://127.0.0.1:${port}\nauto-key-locate clear,keyserver\n`,
    );
    return peer;
  }

  /** An owner with a published key, and a peer who has fetched it. */
  async function scene({ name = uniqueName(), prepare } = {}) {
    const [owner, peer] = [newPeer(), newPeer()];
    const fingerprint = await owner.generate("Dana <dana+pgp@example.org>");
    await prepare?.(owner, fingerprint);
    const exported = (await owner(["--export"])).bytes;
    const [{ body }] = walkPackets((await owner(["--export-secret-keys"])).bytes);
    // The secret follows the public key, a protection byte and its length, and ends before a checksum.
    const seed = concat(Buffer.alloc(32), body.subarray(54, -2)).subarray(-32);
    await publish(exported, name);
    await peer(["--recv-keys", fingerprint]);
    const certificate = readFileSync(join(owner.home, "openpgp-revocs.d", `${fingerprint}.rev`));
    /** Which kinds of record the peer shows as revoked after a refresh. */
    const revoked = async () => {
      await peer(["--refresh-keys"]);
      return (await peer(["--with-colons", "--list-keys"])).stdout.match(/^\w+(?=:r:)/gm) ?? [];
    };
    return {
      owner,
      peer,
      name,
      fingerprint,
      exported,
      certificate,
      revoked,
      identity: new Identity({ seed }),
    };
  }

  test("a name that is an address is located, searched for and updated", async () => {
    const { owner, peer, name, fingerprint } = await scene({ name: "dana+pgp@example.org" });
    expect((await newPeer()(["--locate-keys", name])).stdout).toContain(fingerprint);
    expect((await peer(["--with-colons", "--search-keys", name])).stdout).toContain(fingerprint);
    await owner(["--quick-add-uid", fingerprint, "Second Address"]);
    await owner(["--send-keys", fingerprint]);
    expect(await fileOf(name)).toEqual((await owner(["--export"])).bytes);
    await peer(["--refresh-keys"]);
    expect((await peer(["--list-keys"])).stdout).toContain("Second Address");
    expect((await owner.try(["--send-keys", await owner.generate("Other")])).code).not.toBe(0);
  });

  test.each([
    ["alone", false],
    ["alone", true],
    ["inside the key", false],
    ["by --send-keys", true],
  ])(
    "gpg's revocation certificate gets through %s after a signed upload (locked: %s)",
    async (how, locked) => {
      const { owner, name, fingerprint, exported, certificate, revoked, identity } = await scene();
      await server.client().put(name, "pki", exported, identity);
      if (locked) await server.client().lock(name, identity);
      await owner(["--import"], dearmor(certificate));
      const whole = (await owner(["--export"])).bytes;
      if (how === "by --send-keys") await owner(["--send-keys", fingerprint]);
      else expect(await post(name, how === "alone" ? certificate : whole)).toBe(202);

      expect(await revoked()).toContain("pub");
      expect(hex(await fileOf(name))).toBe(hex(locked ? exported : whole));
      const { record } = await server.rpc.getRecord({ name });
      expect(hex(walkPackets(record.pkiRevocation)[0].body)).toBe(hex(walkPackets(whole)[1].body));
      expect((await server.rpc.get({ name, file: 2 })).pkiRevocation).toEqual(record.pkiRevocation);
      if (locked) expect(await post(name, exported)).toBe(403);
    },
  );

  test("a revocation outlasts a rotation and a backup by two years, without the user ID", async () => {
    const { name, fingerprint, certificate, revoked, identity } = await scene();
    await post(name, certificate);
    await server.client().rotate(name, identity, Identity.generate());
    expect(await revoked()).toContain("pub");
    const served = await server.fetch(`/pks/lookup?op=get&search=0x${fingerprint}`);
    expect(walkPackets(dearmor(Buffer.from(await served.text()))).map(({ tag }) => tag)).toEqual([
      6, 2,
    ]);

    const databaseUrl = await createDatabase();
    const { bytes } = await succeed([
      ...CLI,
      "admin",
      "export",
      "--database-url",
      server.databaseUrl,
    ]);
    await succeed([...CLI, "admin", "import", "--database-url", databaseUrl], { input: bytes });
    const restored = await launchOn(databaseUrl);
    for (const [days, status] of [
      [700, 200],
      [1400, 200],
      [2200, 404],
    ]) {
      restored.clock.offset = days * DAY;
      await restored.phonebook.sweep();
      expect(await statusOf(restored, fingerprint)).toBe(status);
    }
    expect(
      await restored.sql(
        (sql) => sql`select from pgp_revocations where fingerprint = ${fingerprint}`,
      ),
    ).toHaveLength(0);
  });

  test("a revocation that a stranger has tampered with is served in the form that gpg applies", async () => {
    const { name, exported, certificate, revoked } = await scene();
    const [{ end }] = walkPackets(exported);
    const spoiled = tampered(walkPackets(dearmor(certificate))[0].body);
    const copy = concat(exported.subarray(0, end), spoiled, exported.subarray(end));
    await publish(copy);
    expect(await revoked()).toContain("pub");
    expect(await post(name, copy)).toBe(202);
    expect(hex(await fileOf(name))).toContain(hex(dearmor(certificate)));
  });

  test("revocations of a subkey and a user ID outlast the owner's rolling back and deleting", async () => {
    const { owner, name, fingerprint, exported, revoked, identity } = await scene({
      async prepare(owner, fingerprint) {
        await owner(["--passphrase", "", "--quick-add-key", fingerprint, "ed25519", "sign"]);
        await owner(["--quick-add-uid", fingerprint, "Old Job"]);
      },
    });
    const later = ["--faked-system-time", String(Math.floor(Date.now() / 1000) + 2)];
    await owner([...later, "--quick-revoke-uid", fingerprint, "Old Job"]);
    await owner(
      [...later, "--command-fd=0", "--edit-key", fingerprint],
      "key 1\nrevkey\ny\n0\n\ny\nsave\n",
    );
    await owner([...later, "--send-keys", fingerprint]);
    await server.client().put(name, "pki", exported, identity);
    await server.client().delete(name, "key", identity);
    expect(await revoked()).toEqual(["uid", "sub"]);
  });

  test("a subkey's signature is verified from a database of 0.1, and despite a robbed copy", async () => {
    const pki = fixture("tried/certified-key-minimal.gpg");
    const { key, fingerprint } = readOpenPgpKey(pki);
    const databaseUrl = await releasedDatabase();
    await withSql(
      databaseUrl,
      (sql) => sql`
      update names set key = ${key}, pki = ${pki}, pki_fingerprint = ${fingerprint},
        pki_key_id = ${fingerprint.slice(-16)}, pki_rank = 1, expires_at = now() + '1 year'
      where name = (select min(name) from names)`,
    );
    const upgraded = await launchOn(databaseUrl);
    const robbed = walkPackets(pki).map(({ tag, body }) => {
      if (tag !== 2) return framePacket(tag, body);
      const at = 6 + Buffer.from(body).readUInt16BE(4);
      const end = at + 2 + Buffer.from(body).readUInt16BE(at);
      return framePacket(tag, concat(body.subarray(0, at), [0, 0], body.subarray(end)));
    });
    await upgraded.provision("a stranger", key);
    expect((await rest(upgraded.url).put("a stranger", "pki", concat(...robbed))).status).toBe(202);
    const signed = repoPath("test/fixtures/tried/signed-by-subkey.gpg");
    expect((await newPeer(upgraded)(["--auto-key-retrieve", "--verify", signed])).stderr).toContain(
      "Good signature",
    );
  });
});
