import { expect, onTestFinished, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { concat } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { eventually } from "../support/processes.js";
import { createDatabase, DAY, launch, useServer, withSql } from "../support/server.js";

const one = useServer();
const two = useServer(() => ({ databaseUrl: one.databaseUrl }));
const many = (length, make) => Promise.all(Array.from({ length }, (_, index) => make(index)));

const waitingForLock = () =>
  eventually(async () => {
    const waiting = await one.sql(
      (sql) =>
        sql`select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`,
    );
    expect(waiting.length).toBeGreaterThan(0);
  });

test("a GET on any server sees every acknowledged write, amid other traffic", async () => {
  await many(16, async () => {
    const { name, identity, key } = await one.provision();
    for (let round = 0; round < 25; round++) {
      const [writer, reader] = round % 2 ? [one, two] : [two, one];
      const content = concat(key, `round ${round}`);
      // A read that is under way must not be the one that answers the later reads.
      const earlier = rest(reader.url).get(name, "key");
      expect((await rest(writer.url).put(name, "key", content, identity)).status).toBe(202);
      const answers = await Promise.all(
        [reader, writer].map(({ url }) => rest(url).get(name, "key")),
      );
      expect(answers.map((answer) => answer.content)).toEqual([content, content]);
      await earlier;
    }
  });
});

test("concurrent writes to one name each get a revision of their own", async () => {
  const { name, identity, key } = await one.provision();
  const answers = await many(60, (i) =>
    rest((i % 2 ? one : two).url).put(name, "key", concat(key, `${i}`), identity),
  );
  const revisions = answers.map(({ message }) => Number(/revision (\d+)/.exec(message)?.[1]));
  expect(revisions.toSorted((a, b) => a - b)).toEqual(Array.from({ length: 60 }, (_, i) => i + 2));
  expect((await rest(one.url).get(name, "key")).content).toEqual(
    concat(key, `${revisions.indexOf(61)}`),
  );
});

test("a write that was checked against a key that is replaced meanwhile fails", async () => {
  const { name, identity } = await one.provision();
  let write;
  await one.sql((sql) =>
    sql.begin(async (transaction) => {
      await transaction`update names set key = ${Identity.generate().keyFile}, revision = 2 where name = ${name}`;
      write = rest(one.url).put(name, "gua", "::1", identity);
      await waitingForLock();
    }),
  );
  expect((await write).status).toBe(403);
  expect((await rest(one.url).get(name, "gua")).status).toBe(404);
});

test("of racing rotations, one wins", async () => {
  const { name, identity } = await one.provision();
  const answers = await many(10, (i) =>
    rest((i % 2 ? one : two).url).put(name, "key", Identity.generate().keyFile, identity),
  );
  expect(answers.map(({ status }) => status).sort()).toEqual([202, ...Array(9).fill(403)]);
});

test("a locked row and a failing row hold up nothing that shares their batch", async () => {
  const [locked, failing, ...others] = await many(20, () => one.provision());
  await one.sql((sql) =>
    sql.unsafe(
      `alter table names add constraint trap check (name <> '${failing.name}' or gua is null)`,
    ),
  );
  one.clock.offset = 2 * DAY;
  const put = ({ name, identity }) =>
    rest(one.url)
      .put(name, "gua", "::1", identity)
      .then(({ status }) => status);
  let held;
  await one.sql((sql) =>
    sql.begin(async (transaction) => {
      await transaction`select from names where name = ${locked.name} for update`;
      held = Promise.all([
        put(locked),
        rest(one.url)
          .get(locked.name, "key")
          .then(({ status }) => status),
      ]);
      const reads = others.map(({ name }) =>
        rest(one.url)
          .get(name, "key")
          .then(({ status }) => status),
      );
      expect(await Promise.all([failing, ...others].map(put))).toEqual([
        503,
        ...others.map(() => 202),
      ]);
      expect(await Promise.all(reads)).toEqual(others.map(() => 200));
      await waitingForLock();
    }),
  );
  expect(await held).toEqual([202, 200]);
});

test("servers that start together migrate once", async () => {
  const databaseUrl = await createDatabase();
  const servers = await many(4, () => launch({ databaseUrl }));
  onTestFinished(() => Promise.all(servers.map((server) => server.stop())));
  const { name } = await servers[0].provision();
  expect((await rest(servers[3].url).get(name, "key")).status).toBe(200);
});

test("a server refuses a database from a newer version, or one that cannot hold names", async () => {
  const server = await launch();
  await server.stop();
  await withSql(
    server.databaseUrl,
    (sql) => sql`insert into densys_migrations (version) values (999)`,
  );
  await expect(launch({ databaseUrl: server.databaseUrl })).rejects.toThrow(
    /newer densys.*upgrade/,
  );
  const databaseUrl = await createDatabase("encoding 'LATIN1' template template0");
  await expect(launch({ databaseUrl })).rejects.toThrow(/LATIN1.*UTF8/);
});
