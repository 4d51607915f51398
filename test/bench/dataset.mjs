import { hash } from "node:crypto";
import postgres from "postgres";
import sodium from "sodium-native";
import { createSignature, publicKeyOf } from "../../dist/src/protocol/eddsa.js";

/** Names share this many keys, so that wrk can hold a signed body for any of them. */
export const KEYS = 1024;

export const nameAt = (index) => `device-${String(index).padStart(7, "0")}`;

export function signersFor(scheme, count = KEYS) {
  return Array.from({ length: count }, (_, index) => {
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
      signed: (text) => Buffer.concat([sign(Buffer.from(text)), Buffer.from(text)]),
    };
  });
}

/** Each name's key file differs, so that an answer about the wrong name is noticed. */
export const keyFileAt = (signers, index) =>
  Buffer.concat([signers[index % signers.length].key, hash("sha256", nameAt(index), "buffer")]);

export async function query(url, work) {
  const sql = postgres(url, { max: 1, onnotice: () => {} });
  return work(sql).finally(() => sql.end());
}

/**
 * Fills a migrated database with names as the CLI leaves them: two keys and an address, each file
 * with a proof. They count as older than the log, so the first server imports them.
 */
export async function insertNames(url, { count, signers, scheme = "ed25519" }) {
  await query(url, async (sql) => {
    await sql`set densys.restoring = on`;
    // The proofs have the right size, but are filler: a server hands them out unread.
    await sql`
      insert into names (name, display_name, registration_id, revision, scheme, created_at, expires_at, folded_skeleton,
                         refuses_bare_rotation, key, key_proof, gua, gua_proof, last_request)
      select name, name, substr(digest, 1, 16), 3, ${scheme}::scheme, now(), now() + interval '732 days',
             hashtextextended(name, 0), true, key || digest, proof, '2001:db8:1234:5678:9abc:def0:1234:5678', proof, substr(digest, 17)
      from generate_series(0, ${count - 1}::int) as i
      join unnest(${signers.map(({ key }) => key)}::bytea[]) with ordinality as keys(key, position) on position = i % ${signers.length}::int + 1,
      lateral (select 'device-' || lpad(i::text, 7, '0') as name) as n,
      lateral (select sha256(name::bytea) as digest, '\\x000000000000000002'::bytea || sha512(name::bytea) as proof) as d
      order by digest`;
    await sql`vacuum (analyze, freeze) names`;
  });
}
