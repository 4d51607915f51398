// @module-tag slow
import { chownSync, copyFileSync, mkdirSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { inspect } from "node:util";
import { expect, onTestFinished, test, vi } from "vitest";
import { connect } from "../../src/store/connection/database.js";
import { describeDatabase, destinationOf } from "../../src/store/connection/destination.js";
import { Store } from "../../src/store/store.js";
import { systemPostgres, UNPRIVILEGED, unprivilegedDir } from "../support/postgres.js";
import { eventually, freePort, run, succeed } from "../support/processes.js";
import { createDatabase, failureOf } from "../support/server.js";
import { describeWith, SYSTEM_POSTGRES } from "../support/tools.js";

const WHO = `select concat_ws(' ', current_user, current_database(), ssl, client_dn, current_setting('work_mem'))
  from pg_stat_ssl where pid = pg_backend_pid()`;

async function ask(url, query = WHO) {
  const sql = connect(url, { max: 1 });
  try {
    return (await sql.unsafe(query).values())[0][0];
  } finally {
    await sql.end();
  }
}

describeWith(["postgres", "openssl"], "beside psql", () => {
  test("a connection string leads to the same session, or to none", async () => {
    const [postgres, folder, down] = [await systemPostgres(), unprivilegedDir(), await freePort()];
    const file = (name) => join(folder, name);
    for (const name of ["localhost", "certified"]) {
      await succeed(
        `openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${name} -keyout ${file(name)}.key -out ${file(name)}.crt`.split(
          " ",
        ),
      );
    }
    if (UNPRIVILEGED.uid) chownSync(file("localhost.key"), UNPRIVILEGED.uid, UNPRIVILEGED.gid);
    writeFileSync(file("passwords"), "*:*:*:guarded:p/a?s@s+\n", { mode: 0o600 });
    mkdirSync(file("home/.postgresql"), { recursive: true });
    copyFileSync(file("localhost.crt"), file("home/.postgresql/root.crt"));
    const { port } = postgres;
    const at = (user, query = "", host = "localhost") =>
      `postgres://${user}@${host}:${port}/postgres?${query}`;
    const compare = async (url, env = {}) => {
      for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
      const ours = await ask(url).catch(() => "refused");
      vi.unstubAllEnvs();
      const psql = await run([join(SYSTEM_POSTGRES, "psql"), "-XAtwc", WHO, url], { env });
      expect.soft(ours, `${url} ${psql.stderr}`).toBe(psql.stdout.trim() || "refused");
      return ours;
    };
    const modes = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full", "typo"];
    for (const mode of modes) await compare(at("densys", `sslmode=${mode}`));

    await postgres.sql(async (sql) => {
      for (const role of ["plain", "encrypted", "certified", "guarded"])
        await sql.unsafe(`create role ${role} login password 'p/a?s@s+'`);
      await sql.unsafe("create role asks login password 'a?b'");
    });
    writeFileSync(
      join(postgres.folder, "postgresql.auto.conf"),
      `ssl=on\nssl_cert_file='${file("localhost.crt")}'\nssl_key_file='${file("localhost.key")}'\nssl_ca_file='${file("certified.crt")}'\n`,
    );
    writeFileSync(
      join(postgres.folder, "pg_hba.conf"),
      `local all all trust\nhost all densys all trust\nhostnossl all plain all trust\nhostssl all encrypted all trust
       hostssl all certified all cert\nhost all guarded,asks all scram-sha-256\n`,
    );
    await postgres.sql((sql) => sql`select pg_reload_conf()`);
    await eventually(async () => expect(await ask(at("densys"))).toBe("densys postgres t 4MB"));

    const [right, wrong] = ["localhost", "certified"].map(
      (name) => `sslrootcert=${file(name)}.crt`,
    );
    for (const mode of modes) {
      for (const user of ["densys", "plain", "encrypted"])
        await compare(at(user, `sslmode=${mode}`));
      await compare(at("densys", `sslmode=${mode}&${right}`));
      await compare(at("densys", `sslmode=${mode}&${right}`, "127.0.0.1"));
      await compare(at("densys", `sslmode=${mode}&${wrong}`));
    }
    const password = encodeURIComponent("p/a?s@s+");
    for (const [url, env] of [
      [at("plain")],
      [at("certified", `sslcert=${file("certified.crt")}&sslkey=${file("certified.key")}`)],
      [at(`guarded:${password}`, "channel_binding=require&connect_timeout=10&keepalives_idle=30")],
      [at("asks:a?b")],
      [at("guarded", "password=p/a?s@s+")],
      [at("guarded", `passfile=${file("passwords")}`)],
      [at("guarded"), { PGPASSFILE: file("passwords") }],
      [at("guarded"), { PGPASSWORD: "p/a?s@s+", PGSSLMODE: "disable" }],
      [at("densys", "options=-c%20work_mem%3D7MB&target_session_attrs=any&gssencmode=disable")],
      [at("densys", "sslmode=verify-full"), { HOME: file("home") }],
      [at("densys", "sslmode=verify-full"), { PGSSLROOTCERT: file("localhost.crt") }],
      [at("densys", "dbname=template1&user=encrypted")],
      [`postgresql://densys@127.0.0.1:${down},127.0.0.1:${port}/postgres`],
      [`postgres://densys@/postgres?host=${folder},127.0.0.1&port=${port}`],
      [`postgres://densys@${encodeURIComponent(postgres.folder)}:${port}/postgres?sslmode=require`],
      [`host=localhost port = ${port} user=guarded password='p/a?s@s+' dbname=postgres`],
      [
        "postgres://",
        {
          PGHOST: "localhost",
          PGPORT: `${port}`,
          PGUSER: "densys",
          PGDATABASE: "postgres",
          PGOPTIONS: "-c work_mem=9MB",
        },
      ],
    ]) {
      expect.soft(await compare(url, env), url).not.toBe("refused");
    }

    for (const ports of [
      [port, down],
      [down, port],
    ]) {
      const url = `postgres://guarded:hunter2@${ports.map((each) => `127.0.0.1:${each}`)}/postgres`;
      await expect(Store.open(url)).rejects.toThrow(
        /^[^;]*password authentication failed.*ECONNREFUSED/,
      );
    }
  });
});

test("connect_timeout bounds the wait for a silent host", async () => {
  const silent = createServer((socket) => socket.resume().on("error", () => {}));
  await new Promise((resolve) => silent.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => silent.close());
  const url = `postgres://me@127.0.0.1:${silent.address().port}/db?connect_timeout=4`;
  const started = performance.now();
  await expect(Store.open(url)).rejects.toThrow("no answer within connect_timeout");
  expect(performance.now() - started).toBeGreaterThan(3900);
});

test("the driver's parameters and the server's settings are taken too", async () => {
  const url = `${await createDatabase()}&prepare=false&idle_timeout=20&max=3`;
  const show = (query, name) => ask(`${url}&${query}`, `select current_setting('${name}')`);
  expect(await show("work_mem=5MB", "work_mem")).toBe("5MB");
  expect(await show("options=-c+work_mem%3D6MB", "work_mem")).toBe("6MB");
  expect(await show("DateStyle=German", "DateStyle")).toBe("ISO, MDY");
  expect(await show("application_name=mine", "application_name")).toBe("mine");
  await expect(show("sslmod=require", "work_mem")).rejects.toThrow('"sslmod"');
});

test.each([
  "service=x",
  "hostaddr=::1",
  "gssencmode=require",
  "target_session_attrs=standby",
  "connect_timeout=soon",
  "sslmode=on",
  "sslrootcert=/no/such/file",
])("%s is refused by name", (pair) =>
  expect(() => destinationOf(`postgres://localhost/db?${pair}`)).toThrow(pair.split("=")[0]),
);

test.each([
  "postgres://me:hunter/secret@HOST/db",
  "postgres://localhost:1/secret@HOST/db",
  "postgres://localhost:1/secret?hunter@HOST/db",
  "postgres://localhost:1/secret?hunter=x@HOST/db",
  "postgres://me:hunter?secret@HOST/db",
  "postgres://me:hunter#secret@HOST/db",
  "postgres://me:hunter@secret@HOST/db",
  "postgres://me:hunter@secret/x@HOST/db",
  "postgres://me:hunter%secret@HOST/db",
  "postgres://me:hunter secret@HOST/db",
  "postgres://me:hunter",
  "postgres://HOST/db?password=hunter@secret",
  "postgres://HOST/db?password=hunter&secret",
  "postgres://HOST/db&password=hunter",
  "postgres://HOST/db?user=me?password=hunter",
  "postgres://HOST/db?sslpassword=hunter&sslmode=secret",
  "postgres:/me:hunter@HOST/db",
  "mysql://me:hunter@HOST/db",
  "host=127.0.0.1 port=1 password=hunter secret",
])("no message about %s holds the password", async (form) => {
  const url = form.replace("HOST", `127.0.0.1:${await freePort()}`);
  const error = await failureOf(Store.open(url));
  expect(inspect(error) + describeDatabase(url)).not.toMatch(/hunter|secret/);
});
