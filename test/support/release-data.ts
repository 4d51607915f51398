// Has an earlier release write every kind of data that it can, and notes what it then answers.

import { expect } from "vitest";
import { dnsQuery } from "./dns.js";
import { fixture, hex } from "./files.js";
import { bareSign, rest } from "./interfaces.js";
import { eventually, person, spawnServer } from "./processes.js";
import { access, createDatabase, INVITE, withSql } from "./server.js";

export const ZONE = "zone.test";
export const PASSPHRASE = { DENSYS_PASSPHRASE: "a sample passphrase" };

/** Tables of work in hand, which a server empties by itself. */
export const QUEUES = ["log_queue", "log_staged", "log_imports", "pgp_queue"];

const OPENPGP_KEYS = {
  subkeys: "pki/lifecycle/03-add-signing-subkey.gpg",
  six: "pki/v6.gpg",
  "revoked and removed": "pki/revoked.gpg",
};

/** The rows of each table. */
const rowsIn = (databaseUrl) =>
  withSql(databaseUrl, async (sql) => {
    const rows = {};
    for (const { name } of await sql`
      select tablename as name from pg_tables
      where schemaname = 'public' and tablename not like '%migrations'`) {
      rows[name] = (await sql`select to_jsonb(t) as row from ${sql(name)} t`).map(({ row }) => row);
    }
    return rows;
  });

export const queuesEmptied = (databaseUrl) =>
  eventually(async () => {
    const rows = await rowsIn(databaseUrl);
    expect(QUEUES.flatMap((table) => rows[table] ?? [])).toEqual([]);
  }, 60_000);

/** A database, its backup and a home folder. The server, which had `port`, is stopped. */
export async function dataWrittenBy(release) {
  const databaseUrl = await createDatabase();
  const env = { DATABASE_URL: databaseUrl, DENSYS_INVITE_TOKEN: INVITE };
  const settings = {
    DENSYS_CAPTCHA_COST: "2",
    DENSYS_RATE_LIMIT: "off",
    DENSYS_DNS_ZONE: ZONE,
    DENSYS_DNS_PORT: "0",
    DENSYS_DNSSEC: "on",
  };
  const running = await spawnServer({ ...env, ...settings }, { command: release.command });
  try {
    const { port, dnsPort } = running;
    const server = { ...access(`http://[::1]:${port}`), dnsPort };
    const densys = person(server, { command: release.command, env });
    const { secrets, phrase } = await writeNames(release, server);
    const fingerprints = await writeOpenPgpKeys(release, server);
    const home = await writeHome(release, densys);
    await queuesEmptied(databaseUrl);
    await densys(["admin", "block", "revoked and removed", "--yes"]);
    if (release.since("0.2")) await densys(["admin", "rollover", "publish", "--yes"]);
    await queuesEmptied(databaseUrl);

    const names = [...Object.keys(secrets), ...Object.keys(OPENPGP_KEYS), "alice", "deleted"];
    const paths = pathsFor(release, names, fingerprints);
    const answersOf = (asked) => answers(release, asked, paths);
    // The server takes a moment to notice the second DNSSEC key.
    if (release.since("0.2")) {
      await eventually(async () => expect(await zoneKeys(server)).toHaveLength(2), 60_000);
    }
    const backup = (await densys(["admin", "export"])).stdout;
    const then = { answers: await answersOf(server), rows: await rowsIn(databaseUrl) };
    return { port, databaseUrl, backup, secrets, phrase, home, answersOf, ...then };
  } finally {
    await running.stop();
  }
}

/** Gives each name's exported identity, and the recovery phrase of the name "recovered". */
async function writeNames({ library, since }, server) {
  const { Densys, Identity, RecoveryPhrase } = library;
  const client = new Densys({ server: server.url });
  const secrets = {};
  async function provision(name, scheme, options = { inviteToken: INVITE }) {
    const owner = Identity.generate(scheme);
    await client.provision(name, owner, options);
    secrets[name] = owner.export();
    return owner;
  }
  function heirOf(name) {
    const heir = Identity.generate();
    secrets[name] = heir.export();
    return heir;
  }

  await client.put("modem", "gua", "::1\nnote", await provision("modem", "ed25519", {}));
  await client.lock('Þ "locked" \\ 🦊', await provision('Þ "locked" \\ 🦊', "eddsa-blake2b"));
  await client.rotate("rotated", await provision("rotated"), heirOf("rotated"));
  await client.delete("deleted", "key", await provision("deleted"));
  delete secrets.deleted;

  // Only a key that has made no bound write can be rotated with a bare signature.
  for (const name of ["undoable", "undone"]) {
    const [robbed, { keyFile }] = [Identity.generate(), heirOf(name)];
    await server.provision(name, robbed);
    const bare = await rest(server.url).put(name, "key", keyFile, bareSign(robbed, keyFile));
    expect(bare.status, bare.message).toBe(202);
    if (name === "undoable") continue;
    await client.undoRotation(name, robbed);
    secrets[name] = robbed.export();
  }
  if (!since("0.2")) return { secrets };

  const [first, phrase] = [RecoveryPhrase.generate(), RecoveryPhrase.generate()];
  await client.setRecoveryKey("recovered", await provision("recovered"), first);
  await client.replaceRecoveryKey("recovered", first, phrase);
  await client.recover("recovered", phrase, heirOf("recovered"));
  await client.setRecoveryKey("no phrase", await provision("no phrase"), first);
  await client.removeRecoveryKey("no phrase", first);
  return { secrets, phrase: phrase.words.join(" ") };
}

async function writeOpenPgpKeys({ library }, server) {
  const fingerprints = [];
  for (const [name, path] of Object.entries(OPENPGP_KEYS)) {
    const { key, fingerprint } = library.readOpenPgpKey(fixture(path));
    await server.provision(name, key);
    expect((await rest(server.url).put(name, "pki", fixture(path))).status).toBe(202);
    fingerprints.push(fingerprint);
  }
  return fingerprints;
}

/** It owns alice, who has rotated, and has pinned modem. From 0.2, carol's keys are protected. */
async function writeHome({ since }, densys) {
  await densys(["provision", "alice"]);
  const box = (await densys(["seal", "alice"], "for the first key")).bytes;
  const { key } = await densys.json(["rotate", "alice"]);
  await densys(["resolve", "modem"]);
  const home = { folder: densys.home, box, key };
  if (!since("0.2")) return home;

  const carol = await densys(["keygen", "carol", "--protect", "--json"], "", PASSPHRASE);
  return {
    ...home,
    carol: JSON.parse(carol.stdout).key,
    exported: (await densys(["export", "alice", "--protect"], "", PASSPHRASE)).stdout,
    audit: await densys.json(["audit"]),
  };
}

function pathsFor({ since }, names, fingerprints) {
  const methods = ["PhonebookService/GetRecord", "PhonebookService/GetKeyHistory"];
  if (since("0.2")) methods.push("PhonebookService/GetRecoveryHistory", "LogService/GetChain");
  const paths = names.flatMap((name) => {
    const query = new URLSearchParams({ encoding: "json", message: JSON.stringify({ name }) });
    return [
      ...methods.map((method) => `/densys.v1.${method}?${query}`),
      ...["key", "pki", "gua"].map((file) => `/${encodeURIComponent(name)}/${file}`),
    ];
  });
  if (!since("0.2")) return paths;
  const searches = fingerprints.map((id) => `/pks/lookup?op=get&options=mr&search=0x${id}`);
  return [...paths, ...searches, "/log/policy"];
}

async function answers({ since }, server, paths) {
  const found = { address: (await dnsQuery(server, `modem.${ZONE}`, "AAAA")).answers[0].data };
  if (since("0.2")) found.zoneKeys = await zoneKeys(server);
  for (const path of paths) {
    const response = await server.fetch(path);
    const body = Buffer.from(await response.arrayBuffer());
    // A later release may add fields, and reword a refusal.
    if (!response.ok) found[path] = response.status;
    else found[path] = path.startsWith("/densys.v1.") ? JSON.parse(body) : hex(body);
  }
  return found;
}

const zoneKeys = async (server) =>
  (await dnsQuery(server, ZONE, "DNSKEY")).answers.map(({ data }) => hex(data.key)).sort();
