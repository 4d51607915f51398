import { subscribe, unsubscribe } from "node:diagnostics_channel";
import postgres from "postgres";
import { expect, onTestFinished, test } from "vitest";
import { connect } from "../../src/store/connection/database.js";
import { destinationOf } from "../../src/store/connection/destination.js";
import { connectionIdOf, openingThrough } from "../../src/store/connection/driver-internals.js";
import { createDatabase } from "../support/server.js";

const ADVICE = "the postgres driver has changed; see src/store/connection/driver-internals.ts";

test("the driver opens its connections through our dialler, and can stop preparing", async () => {
  const { hosts, user, database } = destinationOf(await createDatabase());
  const dial = async (request) => {
    request.stopPreparing();
    const settings = { application_name: "dialled" };
    return { connection: await request.open(hosts[0], false, settings), hostIndex: 0 };
  };
  // Only the dialler knows the real socket.
  const sql = postgres({ path: "/nonexistent", user, database, max: 1, ...openingThrough(dial) });
  onTestFinished(() => sql.end());
  // The query that opens the first connection has been prepared before the dialler runs.
  await expect(sql`select 1`.execute(), ADVICE).resolves.toHaveLength(1);
  const query = sql`
    select current_setting('application_name') as name, count(*)::int as prepared
    from pg_prepared_statements where statement like ${"%application_name%"}`;
  await expect(
    query.then(([row]) => row),
    ADVICE,
  ).resolves.toEqual({ name: "dialled", prepared: 0 });
});

test("a query and a batch name the connection that their notices come on", async () => {
  const sql = connect(await createDatabase(), { max: 1 });
  const heard = [];
  const listen = ({ notice, connection }) => notice.message === "ours" && heard.push(connection);
  subscribe("postgres:notice", listen);
  onTestFinished(() => {
    unsubscribe("postgres:notice", listen);
    return sql.end();
  });
  const ids = await sql.begin(async (transaction) => {
    const warn = () => transaction.unsafe("do $$ begin raise warning 'ours'; end $$");
    const sent = [warn(), transaction.batch([warn()])];
    for (const query of sent) await query;
    return sent.map(connectionIdOf);
  });
  expect(heard, ADVICE).toEqual([expect.any(Number), expect.any(Number)]);
  expect(ids, ADVICE).toEqual(heard);
});

test("a lone write runs once however often it is awaited, and its failure is just a rejection", async () => {
  const sql = connect(await createDatabase(), { max: 1 });
  onTestFinished(() => sql.end());
  await sql`create table numbers (n int check (n > 0))`;
  const write = sql`insert into numbers values (${sql.unsafe("1")})`;
  expect([(await write).count, (await write).count]).toEqual([1, 1]);
  await expect(sql`insert into numbers values (0)`).rejects.toMatchObject({ code: "23514" });
  expect([...(await sql`delete from numbers returning n`.values())]).toEqual([[1]]);
});
