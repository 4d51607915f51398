import { hash } from "node:crypto";
import postgres from "postgres";
import sodium from "sodium-native";
import { createSignature, publicKeyOf } from "../../dist/src/protocol/base/eddsa.js";

export const NAMES = 1_000_000;
/** To see how the costs of the log grow. */
export const FEWER_NAMES = 100_000;
/** The names before this index have their VRF proof stored. The rest are as an import leaves them. */
export const PROVED = 950_000;
/** In the altered set, the names before this index are idle, and the rest are in the BLAKE2b scheme. */
export const IDLE = 500_000;
/** Every name starts at this revision. */
export const REVISION = 3;

/** Names share this many keys, so that wrk can hold a signed body for any of them. */
const KEYS = 1024;

export const nameAt = (index) => `device-${String(index).padStart(7, "0")}`;

export function signersFor(scheme) {
  return Array.from({ length: KEYS }, (_, index) => {
    const seed = hash("sha256", `${index}`, "buffer");
    const key = Buffer.from(publicKeyOf(scheme, seed));
    const sign = (content) => {
      if (scheme !== "ed25519") return createSignature(scheme, seed, content);
      const signature = Buffer.alloc(64);
      sodium.crypto_sign_detached(signature, content, Buffer.concat([seed, key]));
      return signature;
    };
    return {
      seed,
      key,
      sign,
      signed: (text) => Buffer.concat([sign(Buffer.from(text)), Buffer.from(text)]),
    };
  });
}

/** Each name's key file differs, so that an answer about the wrong name is noticed. */
export const keyFileAt = (signers, index) =>
  Buffer.concat([signers[index % signers.length].key, hash("sha256", nameAt(index), "buffer")]);

export const registrationIdAt = (index) => hash("sha256", nameAt(index), "buffer").subarray(0, 16);

export async function query(url, work) {
  const sql = postgres(url, { max: 1, onnotice: () => {} });
  return work(sql).finally(() => sql.end());
}

/**
 * Fills a migrated database with names as the CLI leaves them: two keys and an address, each file
 * with a proof. They count as older than the log, so the first server imports them.
 */
export async function insertNames(url, count = NAMES) {
  const signers = signersFor("ed25519");
  await query(url, async (sql) => {
    await sql`set densys.restoring = on`;
    // The proofs have the right size, but are filler: a server hands them out unread.
    await sql`
      insert into names (name, display_name, registration_id, revision, scheme, created_at, expires_at, folded_skeleton,
                         refuses_bare_rotation, key, key_proof, gua, gua_proof, last_request)
      select name, name, substr(digest, 1, 16), ${REVISION}, 'ed25519', now(), now() + interval '732 days',
             hashtextextended(name, 0), true, key || digest, proof, '2001:db8:1234:5678:9abc:def0:1234:5678', proof, substr(digest, 17)
      from generate_series(0, ${count - 1}::int) as i
      join unnest(${signers.map(({ key }) => key)}::bytea[]) with ordinality as keys(key, position) on position = i % ${signers.length}::int + 1,
      lateral (select 'device-' || lpad(i::text, 7, '0') as name) as n,
      lateral (select sha256(name::bytea) as digest, '\\x000000000000000002'::bytea || sha512(name::bytea) as proof) as d
      order by digest`;
    await sql`vacuum (analyze, freeze) names`;
  });
}

/** A name that is registered with the log on has its VRF proof stored. These are filler too. */
export async function storeVrfProofs(sql) {
  await sql`
    update log_names set vrf_proof = substr(sha512(label) || sha256(label), 1, 80)
    where name < ${nameAt(PROVED)}`;
  await sql`vacuum (full, analyze) log_names`;
}

/** The log is not told, since a write of `gua` never looks at it. */
export async function changeToBlake2b(sql) {
  const keys = signersFor("eddsa-blake2b").map(({ key }) => key);
  await sql`set densys.restoring = on`;
  await sql`
    update names set scheme = 'eddsa-blake2b', key = keys.key || substr(names.key, 33)
    from unnest(${keys}::bytea[]) with ordinality as keys(key, position)
    where position = substr(name, 8)::int % ${KEYS}::int + 1 and name >= ${nameAt(IDLE)}`;
}

/** Has the names before `idle` last used a month ago, and the rest today, unless that is so already. */
export async function setLastUse(sql, idle) {
  // A name that has lain for a day would be renewed by its first lookup.
  const expiry = () =>
    sql`now() + case when name < ${nameAt(idle)} then interval '702 days' else '732 days' end`;
  const [{ isRight }] = await sql`
    select bool_and(expires_at - (${expiry()}) between '-12 hours' and '0') as "isRight"
    from (select * from names limit 100) as sample`;
  if (isRight) return;
  await sql`update names set expires_at = ${expiry()}`;
  await sql`vacuum (full, analyze) names`;
  await sql`vacuum (freeze) names`;
  await sql`checkpoint`;
}
