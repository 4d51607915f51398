import { armor, enums } from "openpgp";
import { expect, onTestFinished, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { rangeOf } from "../../src/phonebook/moderation/ranges.js";
import { fixture } from "../support/files.js";
import { bareSign } from "../support/interfaces.js";
import { pgpKey } from "../support/pgp.js";
import { person } from "../support/processes.js";
import { earlierRelease } from "../support/release.js";
import { createDatabase, DAY, failureOf, INVITE, launch, uniqueName } from "../support/server.js";
import { describeWith } from "../support/tools.js";

async function started(settings) {
  const server = await launch({ trustedProxies: ["::1"], logLevel: "debug", ...settings });
  onTestFinished(() => server.stop());
  const operator = person(server, { env: { DATABASE_URL: server.databaseUrl } });
  return {
    ...server,
    admin: (...args) => operator.try(["admin", ...args]),
    json: (...args) => operator.json(["admin", ...args]),
    /** As a proxy passes on the requests of that address. */
    from(address) {
      const headers = { "x-forwarded-for": address };
      return {
        get: (path) => server.fetch(path, { headers }),
        post: (path, body) => server.fetch(path, { method: "POST", headers, body }),
        provision: (name, { publicKey: { key } } = Identity.generate()) =>
          server.rpc.provision({ name, key, inviteToken: INVITE }, { headers }),
      };
    },
  };
}

const keyFile = (identity, more) => {
  const content = Buffer.concat([identity.publicKey.key, Buffer.from(more)]);
  return Buffer.concat([bareSign(identity, content), content]);
};

test("the listings lead from a busy name to its range, which the logs never show", async () => {
  const server = await started();
  const [identity, odd] = [Identity.generate(), "Odd\u202e name"];
  await server.from("192.0.2.7").provision("quiet");
  await server.from("2001:db8:0:1::1").provision("Busy", identity);
  for (const more of ["a", "b", "b"])
    await server.from("2001:db8:0:1::2").post("/BUSY/key", keyFile(identity, more));
  await server.from("2001:db8:0:1::3").provision("last");
  await server.sql(
    (sql) => sql`update names set display_name = ${`${odd}\x1b[2J`} where name = 'last'`,
  );
  await server.phonebook.writeCounter.save();

  const range = "2001:db8:0:1::/64";
  expect(await server.json("busiest", "--limit", "1")).toEqual([
    { name: "Busy", writes: 3, range },
  ]);
  expect(await server.json("busiest", "--ranges")).toEqual([
    { range, writes: 4, names: 2 },
    { range: "192.0.2.7/32", writes: 1, names: 1 },
  ]);
  expect((await server.admin("newest")).stdout).toMatch(
    /^created +writes +range +name\n.* Odd\\u202e name\\u001b\[2J\n\S+Z +3 +2001:db8:0:1::\/64 +Busy\n.*quiet\n$/,
  );
  expect((await server.admin("newest", "--limit", "0")).code).toBe(2);
  expect(server.logs.join()).not.toMatch(/busy|quiet|2001:db8|192\.0/i);
  expect((await server.admin("export")).stdout).not.toContain("2001:db8");

  server.clock.offset = 3 * DAY;
  await server.phonebook.sweep();
  expect(await server.json("busiest")).toEqual([]);
});

test("a refused range can look up but not write, on every server, until that is undone", async () => {
  const first = await started();
  const second = await started({ databaseUrl: first.databaseUrl });
  const { identity, exported } = await pgpKey();
  for (const server of [first, second]) await server.provision();
  await first.provision("alice", identity);
  await Promise.all(
    ["2001:DB8:1::5/48", "192.0.2.9/24"].map((range) => first.admin("refuse", range)),
  );
  expect((await first.admin("refused")).stdout).toMatch(/192\.0\.2\.0\/24\n.*2001:db8:1::\/48\n$/);

  const armored = armor(enums.armor.publicKey, exported);
  for (const server of [first, second]) {
    for (const address of ["2001:db8:1:ffff::1", "192.0.2.200", "::ffff:192.0.2.1"]) {
      const stranger = server.from(address);
      await expect(stranger.provision("new")).rejects.toThrow(/only lookups from your network/);
      const answers = [
        await stranger.post("/alice/key", keyFile(identity, "x")),
        await stranger.post("/pks/add", new URLSearchParams({ keytext: armored })),
        await stranger.get("/alice/key"),
      ];
      expect(answers.map(({ status }) => status)).toEqual([403, 403, 200]);
    }
    for (const address of ["2001:db8:2::1", "192.0.3.1"])
      await server.from(address).provision(uniqueName());
  }
  expect((await first.admin("unrefuse", "192.0.2.1")).code).toBe(1);
  expect((await first.admin("unrefuse", "192.0.2.0/24")).code).toBe(0);
  await second.from("192.0.2.200").provision("new");
  expect((await first.admin("refuse", "example.org")).code).toBe(2);
});

test("a range has one spelling", () => {
  const spellings = {
    " 192.0.2.9 ": "192.0.2.9/32",
    "192.0.2.9/0": "0.0.0.0/0",
    "[2001:DB8::1]": "2001:db8::/64",
    "2001:db8::1/128": "2001:db8::1/128",
    "::ffff:192.0.2.9/120": "192.0.2.0/24",
  };
  expect(Object.keys(spellings).map(rangeOf)).toEqual(Object.values(spellings));
  for (const text of ["", "10", "10.1/8", "010.0.0.1", "1.2.3.4/33", "::/129", "::1/", "1::/8/8"])
    expect(rangeOf(text), text).toBeUndefined();
});

test("an invite provisions as many names as it says, however they race, fail or repeat", async () => {
  const server = await started();
  const token = (await server.admin("invite", "sales", "--uses", "3")).stdout;
  const { key } = Identity.generate().publicKey;
  const provision = (name, inviteToken = token) => server.rpc.provision({ name, key, inviteToken });
  await provision("first");
  await expect(provision("first")).rejects.toThrow(/is taken/);
  await expect(provision("")).rejects.toThrow(/name/);
  const race = await Promise.allSettled(Array.from({ length: 8 }, () => provision(uniqueName())));
  expect(race.filter(({ reason }) => /used up/.test(reason))).toHaveLength(6);
  await expect(provision("first")).rejects.toThrow(/is taken/);
  expect(await server.json("invites")).toEqual([
    { label: "sales", uses: 3, used: 3, expiresAt: expect.any(String) },
  ]);
  expect((await server.admin("export")).stdout + server.logs).not.toContain(token.trim());
  expect((await server.admin("invite", "sales")).stderr).toContain("choose another");

  const brief = await server.json("invite", "brief", "--days", "1");
  server.clock.offset = DAY;
  await expect(provision("late", brief.token)).rejects.toThrow(/has expired/);
  server.clock.offset = 0;
  await server.json("uninvite", "brief");
  await expect(provision("late", brief.token)).rejects.toThrow(/withdrawn/);
  expect((await server.admin("uninvite", "brief")).code).toBe(1);
  await provision("late", INVITE);
});

async function needsInvitation(command) {
  const server = await started({ inviteOnly: "on" });
  const guest = person(server, { command });
  const { code, stderr } = await guest.try(["provision", "guest"]);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/by invitation.*DENSYS_INVITE_TOKEN/s)]);
  const { token } = await server.json("invite", "guest");
  await guest(["provision", "guest"], "", { DENSYS_INVITE_TOKEN: token });
  return server;
}

test("an invite-only server says so, and takes no CAPTCHA", async () => {
  const server = await needsInvitation();
  for (const options of [{}, { captcha: "from another server" }]) {
    const error = await failureOf(server.client().provision("other", Identity.generate(), options));
    expect(error).toMatchObject({
      reason: "bad_invite",
      message: expect.stringContaining("only by invitation"),
    });
  }
  await server.provision();
});

describeWith(["release"], "the command of 0.2", { tags: "slow" }, () => {
  test("explains an invite-only server, and takes a token", async () => {
    await needsInvitation((await earlierRelease("0.2")).command);
  });
});

test("backup 3 restores invites, refused ranges and blocked keys, and exports them again", async () => {
  const databaseUrl = await createDatabase("template migrated");
  const operator = person({}, { env: { DATABASE_URL: databaseUrl } });
  const sample = fixture("formats/backup-3.jsonl").toString();
  await operator(["admin", "import"], sample);
  const tablesOf = (text) =>
    text.match(/^\{"(invites|refused_ranges|blocked_keys|pgp_publishers)"/gm);
  expect(tablesOf((await operator(["admin", "export"])).stdout)).toEqual(tablesOf(sample));
  expect(new Set(tablesOf(sample)).size).toBe(4);

  const server = await started({ databaseUrl });
  server.clock.offset = Date.parse("2027-01-01") - Date.now();
  await expect(server.from("2001:db8::1").provision("new")).rejects.toThrow(/only lookups/);
  const { key } = Identity.generate().publicKey;
  await server.rpc.provision({ name: "new", key, inviteToken: "8826af95af8948df3d4e1906028de198" });
  expect(await server.json("invites")).toMatchObject([{ label: "family", used: 2, uses: 5 }]);
});
