import { randomBytes } from "node:crypto";
import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { dnsQuery } from "../support/dns.js";
import { concat, tempDir } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { signalPostgres } from "../support/postgres.js";
import { eventually, run, spawnServer, succeed } from "../support/processes.js";
import { access, INVITE } from "../support/server.js";
import { describeWith } from "../support/tools.js";

/** What the docs promise. */
const DEADLINE_MS = 10_000;

async function serve(dataDir) {
  const server = await spawnServer({
    DENSYS_DATA_DIR: dataDir,
    DENSYS_INVITE_TOKEN: INVITE,
    DENSYS_RATE_LIMIT: "off",
    DENSYS_DNS_ZONE: "z.test",
    DENSYS_DNS_PORT: "0",
  });
  onTestFinished(() => server.stop());
  const { name, identity, key } = await access(server.url).provision();
  const state = { server, name, stored: key, slowestMs: 0 };
  const timed = async (request) => {
    const startedAt = performance.now();
    const result = await request;
    state.slowestMs = Math.max(state.slowestMs, Math.round(performance.now() - startedAt));
    expect(state.slowestMs).toBeLessThan(DEADLINE_MS);
    return result;
  };
  const get = () => timed(rest(server.url).get(name, "key"));
  const put = async () => {
    const content = concat(key, randomBytes(4000));
    const { status } = await timed(rest(server.url).put(name, "key", content, identity));
    if (status === 202) state.stored = content;
    return status;
  };
  const recovers = async () => {
    const startedAt = performance.now();
    await eventually(async () => expect(await put()).toBe(202), 60_000);
    expect([(await get()).content, server.code]).toEqual([state.stored, undefined]);
    return Math.round(performance.now() - startedAt);
  };
  return Object.assign(state, { timed, get, put, recovers });
}

test("a frozen database gives errors in time, and needs no restart", async () => {
  const dataDir = tempDir();
  const phonebook = await serve(dataDir);
  const { server, timed, get, put } = phonebook;
  const postmaster = Number.parseInt(
    readFileSync(join(dataDir, "postgres/postmaster.pid"), "utf8"),
    10,
  );
  signalPostgres(postmaster, "SIGSTOP");
  try {
    for (let round = 0; round < 3; round++) {
      const reads = Array.from({ length: 200 }, async (_, i) => {
        await new Promise((resolve) => setTimeout(resolve, i * 10));
        return (await get()).status;
      });
      const others = [put(), timed(fetch(`${server.url}/readyz`)).then(({ status }) => status)];
      await expect(timed(access(server.url).provision())).rejects.toThrow(
        /database is not answering/,
      );
      expect((await timed(dnsQuery(server, "a.z.test", "AAAA"))).rcode).toBe("SERVFAIL");
      expect(new Set(await Promise.all([...reads, ...others]))).toEqual(new Set([503]));
    }
  } finally {
    signalPostgres(postmaster, "SIGCONT");
  }
  console.log(
    "frozen",
    JSON.stringify({ recoveryMs: await phonebook.recovers(), slowestMs: phonebook.slowestMs }),
  );
});

describeWith(["mounts"], "a full disk", () => {
  test("gives errors in time, loses nothing, and needs no restart", async () => {
    const disk = tempDir();
    await succeed(["mount", "-t", "tmpfs", "-o", "size=200m", "none", disk]);
    onTestFinished(() => succeed(["umount", "--lazy", disk]));
    const phonebook = await serve(join(disk, "data"));
    const kept = await access(phonebook.server.url).provision();
    await run(["dd", "if=/dev/zero", `of=${disk}/ballast`, "bs=4k"]);

    const statuses = [];
    while (statuses.filter((status) => status !== 202).length < 20 && statuses.length < 20_000)
      statuses.push(await phonebook.put());
    expect(new Set([202, ...statuses])).toEqual(new Set([202, 503]));
    expect([200, 503]).toContain((await phonebook.get()).status);

    rmSync(join(disk, "ballast"));
    await eventually(
      async () => expect((await phonebook.get()).content).toEqual(phonebook.stored),
      60_000,
    );
    const recoveryMs = await phonebook.recovers();
    expect((await rest(phonebook.server.url).get(kept.name, "key")).content).toEqual(kept.key);
    console.log("full disk", JSON.stringify({ recoveryMs, slowestMs: phonebook.slowestMs }));
  });
});
