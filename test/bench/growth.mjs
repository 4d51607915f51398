// Spends one address's allowance for a day in each way that keeps something, and weighs the tables.
// The names' own allowances are off, as they are in effect for an address with many names.
// To be quick it spends a tenth and multiplies. `node test/bench/growth.mjs 1` spends it all.
import { createPrivateKey, createPublicKey, randomBytes, sign } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import * as openpgp from "openpgp";
import {
  STORAGE_DAYS_AT_ONCE,
  STORAGE_DEFAULTS,
} from "../../dist/src/phonebook/limits/capacity.js";
import { Phonebook } from "../../dist/src/phonebook/phonebook.js";
import { DAY_MS } from "../../dist/src/protocol/base/limits.js";
import { NO_WITNESSES } from "../../dist/src/protocol/log/policy.js";
import { encodeRecoveryStatement } from "../../dist/src/protocol/signing/recovery-statement.js";
import { encodeStatement } from "../../dist/src/protocol/signing/statement.js";
import { Store } from "../../dist/src/store/store.js";
import { query } from "./dataset.mjs";
import { postgres } from "./servers.mjs";

const SCALE = Number(process.argv[2] ?? 10);
const perAddress = STORAGE_DEFAULTS.perAddress / SCALE;
const ALLOWED = STORAGE_DEFAULTS.perAddress * (STORAGE_DAYS_AT_ONCE + 1);
/** Free steps before the first weighing, which give each table its first pages. */
const WARM_UP = 10;
const SOURCE = "2001:db8::1";
const scheme = "ed25519";
const PKCS8_HEAD = Buffer.from("302e020100300506032b657004220420", "hex");

/** Random, so that Postgres cannot compress it. */
const text = (length) => randomBytes(length).toString("hex").slice(0, length);
const padded = (head, length) => Buffer.concat([head, randomBytes(length - head.length)]);

function signer(seed = randomBytes(32)) {
  const key = Buffer.concat([PKCS8_HEAD, seed]);
  const secret = createPrivateKey({ key, format: "der", type: "pkcs8" });
  return {
    key: Buffer.from(createPublicKey(secret).export({ format: "jwk" }).x, "base64url"),
    sign: (message) => sign(null, message, secret),
  };
}

/** Provisions a name, and gives its owner's writes. */
async function named(phonebook, length = 12, owner = signer()) {
  const name = text(length);
  const request = { name, owner: { scheme, key: owner.key }, captcha: "solved", inviteToken: "" };
  const { registrationId } = (await phonebook.provision(SOURCE, request)).entry;
  let [revision, counter] = [1, 0];
  async function write(change, heir) {
    const binding = { name, registrationId, revision: revision + 1 };
    const statement = encodeStatement(binding, change);
    await phonebook.write(SOURCE, name, {
      kind: "bound",
      change: heir ? { ...change, newKeySignature: heir.sign(statement) } : change,
      bound: { ...binding, signature: owner.sign(statement) },
    });
    [revision, owner] = [revision + 1, heir ?? owner];
  }
  async function changeRecovery(operation, authority, heir, content = heir.key) {
    const action = { operation, counter: counter + 1, scheme, content };
    const statement = encodeRecoveryStatement({ name, registrationId }, action);
    const signed = { signature: authority.sign(statement), newKeySignature: heir.sign(statement) };
    await phonebook.changeRecovery(SOURCE, name, { ...action, ...signed, registrationId });
    counter++;
  }
  const put = (file, content) => write({ operation: "put", file, content });
  return { name, owner, write, put, changeRecovery };
}

/** A name, and a function that makes yet another OpenPGP key of its owner key. */
async function withPgpKeys(phonebook, subkeys) {
  const options = { userIDs: [{ name: "a" }], date: new Date(Date.now() - DAY_MS) };
  const { privateKey } = await openpgp.generateKey({ ...options, subkeys, format: "object" });
  async function nextKey() {
    for (const { keyPacket } of privateKey.getKeys()) {
      keyPacket.created = new Date(keyPacket.created.getTime() - 1000);
      await keyPacket.computeFingerprintAndKeyID();
    }
    return (await openpgp.reformatKey({ ...options, privateKey, format: "object" })).privateKey;
  }
  const owner = signer(privateKey.keyPacket.privateParams.seed);
  return { ...(await named(phonebook, 12, owner)), nextKey };
}

/** Each prepares, and gives the step that is repeated until it is refused. */
const WAYS = {
  "Provisioning and deleting": (phonebook) => async () =>
    (await named(phonebook)).write({ operation: "delete", file: "key" }),
  "Names of 255 bytes": (phonebook) => () => named(phonebook, 255),
  "Names with full `key` and `gua` files": (phonebook) => async () => {
    const { owner, put } = await named(phonebook);
    await put("key", padded(owner.key, 4096));
    await put("gua", padded(Buffer.from(`${SOURCE}\n`), 4096));
  },
  async "Revoked OpenPGP keys with long reasons"(phonebook) {
    const { name, write, nextKey } = await withPgpKeys(phonebook, []);
    await write({ operation: "lock" });
    return async () => {
      const reasonForRevocation = { flag: 0, string: text(3000) };
      const options = { key: await nextKey(), reasonForRevocation, format: "binary" };
      const content = (await openpgp.revokeKey(options)).publicKey;
      await phonebook.write(SOURCE, name, { kind: "unsigned", content });
    };
  },
  async Recoveries(phonebook) {
    const [{ owner, changeRecovery }, recoveryKey] = [await named(phonebook), signer()];
    await changeRecovery("set", owner, recoveryKey);
    return (heir = signer()) => changeRecovery("recover", recoveryKey, heir, padded(heir.key, 64));
  },
  async "Rotations of a name of 255 bytes, with 1 kB files"(phonebook) {
    const { write } = await named(phonebook, 255);
    return (heir = signer()) =>
      write({ operation: "rotate", scheme, content: padded(heir.key, 1024) }, heir);
  },
  async "OpenPGP keys with 15 subkeys"(phonebook) {
    const { put, nextKey } = await withPgpKeys(phonebook, Array(15).fill({}));
    return async () => put("pki", (await nextKey()).toPublic().write());
  },
  async "New encryption keys"(phonebook) {
    const { owner, put } = await named(phonebook);
    return () => put("key", padded(owner.key, 64));
  },
};

/** Tables and indexes without their dead rows, whose space is used again and does not add up. */
const weigh = (url) =>
  query(url, async (sql) => {
    const tables = await sql`select relname from pg_stat_user_tables`;
    await sql`vacuum full ${sql(tables.map(({ relname }) => relname))}`;
    const [{ bytes }] =
      await sql`select sum(pg_total_relation_size(relid))::int as bytes from pg_stat_user_tables`;
    return bytes;
  });

async function measure(url, prepare) {
  let [offset, isExempt] = [0, true];
  const store = await Store.open(url);
  const phonebook = new Phonebook({
    store,
    captcha: { verify: async (_answer, _source, now) => ({ id: text(32), expiresAt: now }) },
    rateLimit: false,
    storageLimits: { perAddress, perName: Number.POSITIVE_INFINITY, isExempt: () => isExempt },
    log: { policy: NO_WITNESSES, warn: console.warn },
    now: () => new Date(Date.now() + offset),
  });
  try {
    await phonebook.log.start();
    const step = await prepare(phonebook);
    for (let count = 0; count < WARM_UP; count++) await step();
    await phonebook.log.catchUp();
    const before = await weigh(url);
    isExempt = false;
    let steps = 0;
    for (offset of [0, DAY_MS]) {
      try {
        for (;;) {
          await step();
          steps++;
        }
      } catch (error) {
        if (error.reason !== "rate_limited") throw error;
      }
    }
    await phonebook.log.catchUp();
    return { steps: steps * SCALE, bytes: ((await weigh(url)) - before) * SCALE };
  } finally {
    await phonebook.close();
    await store.close();
  }
}

const folder = mkdtempSync(join(tmpdir(), "densys-growth-"));
const database = await postgres(folder);
try {
  await query(database.url, async (sql) => {
    await sql`alter system set fsync = off`;
    await sql`select pg_reload_conf()`;
  });
  console.log(`| way | times | MB, of ${ALLOWED / 1e6} allowed |\n|---|---|---|`);
  const runs = Object.entries(WAYS).map(async ([way, prepare], index) => {
    await query(database.url, (sql) => sql.unsafe(`create database way${index}`));
    const url = database.url.replace(/\/\w+\?/, `/way${index}?`);
    const { steps, bytes } = await measure(url, prepare);
    console.log(`| ${way} | ${steps.toLocaleString("en")} | ${(bytes / 1e6).toFixed(1)} |`);
    if (bytes > ALLOWED) process.exitCode = 1;
  });
  await Promise.all(runs);
} finally {
  await database.stop();
  rmSync(folder, { recursive: true, force: true });
}
