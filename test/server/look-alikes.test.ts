import { expect, onTestFinished, test } from "vitest";
import { candidateOf } from "../../src/phonebook/write/provision.js";
import { reasonOf } from "../support/interfaces.js";
import { CLI, succeed } from "../support/processes.js";
import { releasedDatabase } from "../support/release.js";
import { launch, useServer, withSql } from "../support/server.js";

const server = useServer();
const attempt = (name, on = server) =>
  on.rpc.checkName({ name }).then(async ({ warning }) => {
    const outcome = await on.provision(name).then(
      () => "OK",
      (error) => error.reason ?? reasonOf(error),
    );
    return warning ? `${outcome} with a warning` : outcome.toUpperCase();
  });
const admin = (...args) =>
  succeed([...CLI, "admin", ...args], { env: { DATABASE_URL: server.databaseUrl } });

/** Writes only the columns that release 0.1 knows. */
const storeAsReleased = (url, spelling, blocked) =>
  withSql(url, async (sql) => {
    const { name, foldedSkeleton, spelledSkeleton } = candidateOf(spelling);
    await sql`
      insert into names (name, display_name, revision, created_at, expires_at, folded_skeleton, spelled_skeleton, scheme, registration_id, key)
      values (${name}, ${spelling}, 1, now(), now() + '1 year', ${foldedSkeleton}, ${spelledSkeleton}, 'ed25519', '', sha256(''))`;
    await sql`insert into blocked_names (name, blocked_at) values (${blocked}, now())`;
  });

test("a name is judged against each of its look-alikes", async () => {
  expect(await attempt("عل\u06d2")).toBe("OK");
  expect(await attempt("عل\u064a")).toBe("OK with a warning");
  expect(await attempt("عل\u06cc")).toBe("LOOK_ALIKE");
});

test("at most 32 words look alike", async () => {
  const word = (i) => i.toString(2).padStart(6, "0").replaceAll("0", "ו").replaceAll("1", "ן");
  for (let i = 0; i < 32; i++) await server.provision(word(i));
  await expect(server.provision(word(32))).rejects.toThrow(/too many existing names/);
});

test("of racing names that read the same, one wins", async () => {
  for (let round = 0; round < 5; round++) {
    const names = ["iki", "İki", "ikİ", "İkİ"].map((name) => server.provision(`${name}${round}`));
    const outcomes = await Promise.allSettled(names);
    expect(outcomes.filter(({ status }) => status === "fulfilled")).toHaveLength(1);
  }
});

test("a block keeps out what the name kept out, until it is lifted", async () => {
  await server.provision("BoB-modem");
  await admin("block", "bob-modem", "--yes");
  await admin("block", "bob-modem", "--yes");
  for (const name of ["bоb-modem", "ВоВ-modem"]) expect(await attempt(name)).toBe("LOOK_ALIKE");
  expect(await attempt("bob-modern")).toBe("OK");
  await admin("unblock", "bob-modem");
  expect(await attempt("ВоВ-modem")).toBe("OK");
});

test("names and blocks of 0.1 count, from before the upgrade and during it", async () => {
  const databaseUrl = await releasedDatabase();
  await storeAsReleased(databaseUrl, "İrem", "pear");
  const upgraded = await launch({ databaseUrl });
  onTestFinished(() => upgraded.stop());
  await storeAsReleased(databaseUrl, "അരുൺ", "i\u0307zmir");
  for (const name of ["irem", "pеar", "അരുണ്\u200d", "izmir"])
    expect(await attempt(name, upgraded), name).toBe("LOOK_ALIKE");
});

test("a character that this Node does not know bars a new name, but not a stored one", async () => {
  const name = "a\u0378";
  expect(await attempt(name)).toBe("INVALID_NAME");
  await storeAsReleased(server.databaseUrl, name, "b\u0378");
  expect((await server.fetch(`/${encodeURIComponent(name)}/key`)).status).toBe(200);
  await admin("block", name, "--yes");
  expect((await server.fetch(`/${encodeURIComponent(name)}/key`)).status).toBe(404);
  expect(await attempt("\u{1faea}")).toBe("OK");
});
