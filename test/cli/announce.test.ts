import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { tempDir } from "../support/files.js";
import { useNetwork } from "../support/network.js";
import { CLI, eventually, person, spawnServer, start, succeed } from "../support/processes.js";
import { createDatabase, INVITE } from "../support/server.js";
import { describeWith } from "../support/tools.js";

describeWith(
  ["namespaces", "dig", "unbound", "nft"],
  "a device on another host",
  { tags: "slow" },
  () => {
    const connect = useNetwork();
    const NAMES = ["printer.floor.home", "straße"];
    let hosts;
    let settings;
    let first;
    let second;
    let device;
    let observer;

    const serve = (more) =>
      spawnServer({ ...settings, ...more }, { command: [...hosts.server.inside, ...CLI] });
    const dig = async (port, name) =>
      (
        await succeed([
          ...hosts.server.inside,
          "dig",
          "+short",
          "@::1",
          "-p",
          port,
          `${name}.names.example`,
          "AAAA",
        ])
      ).stdout.trim();
    const published = (address) =>
      eventually(async () => expect(await dig("53", NAMES[0])).toBe(address));
    async function moveTo(address) {
      await hosts.device.ip("-6 address flush dev cable scope global");
      await hosts.device.ip(`address add ${address}/64 dev cable nodad`);
    }

    beforeAll(async () => {
      hosts = await connect("2001:db8::1", "2001:db8::a");
      settings = {
        DATABASE_URL: await createDatabase(),
        DENSYS_HOST: "::",
        DENSYS_INVITE_TOKEN: INVITE,
      };
      first = await serve({ DENSYS_PORT: "8080" });
      second = await serve({
        DENSYS_DNS_ZONE: "names.example",
        DENSYS_DNS_NAME_SERVERS: "ns.example",
      });
      device = person(
        { url: "http://[2001:db8::1]:8080" },
        { command: [...hosts.device.inside, ...CLI], env: { DENSYS_INVITE_TOKEN: INVITE } },
      );
      observer = person(
        { url: `http://[::1]:${second.port}` },
        { command: [...hosts.server.inside, ...CLI] },
      );
      for (const name of NAMES) await device(["provision", name]);
    });
    afterAll(() => Promise.all([first?.stop(), second?.stop()]));

    test("stays reachable by name while its address changes and its server restarts", async () => {
      await device(["put", NAMES[0], "gua"], "2001:db8::a\nport 631\n");
      const announcing = device.start(["announce", ...NAMES, "--watch"]);
      const watching = observer.start(["watch", ...NAMES]);
      const unbound = startUnbound(hosts.server);
      onTestFinished(() =>
        Promise.all([announcing, watching, unbound].map((running) => running.stop())),
      );
      await eventually(() => expect(announcing.stdout).toContain('"straße" is now at 2001:db8::a'));
      expect(announcing.stdout).toContain('"printer.floor.home" is already at 2001:db8::a');

      await moveTo("2001:db8::b");
      await eventually(() =>
        expect(watching.stdout.match(/address 2001:db8::b \(verified\)/g)).toHaveLength(2),
      );
      await published("2001:db8::b");
      for (const name of [NAMES[0], "xn--strae-oqa"])
        await eventually(async () => expect(await dig("5300", name)).toBe("2001:db8::b"));

      await first.stop();
      await moveTo("2001:db8::c");
      await eventually(() => expect(announcing.stderr).toMatch(/cannot reach.*will keep trying/));
      first = await serve({ DENSYS_PORT: "8080" });
      await published("2001:db8::c");
      const { revision, files } = await observer.json(["resolve", NAMES[0]]);
      expect([revision, atob(files.gua.content)]).toEqual([5, "2001:db8::c\nport 631\n"]);
      expect((await announcing.stop()).code).toBe(0);
    });

    test("publishes its temporary address, unless told otherwise", async () => {
      const stable = "2001:db8::211:22ff:fe33:4455";
      await hosts.device.ip("-6 address flush dev cable scope global");
      await succeed([
        ...hosts.device.inside,
        "sh",
        "-c",
        "echo 2 > /proc/sys/net/ipv6/conf/cable/use_tempaddr",
      ]);
      await hosts.device.ip(`address add ${stable}/64 dev cable nodad mngtmpaddr`);
      const temporary = await eventually(
        async () =>
          /inet6 ([^/]+)/.exec(
            (await hosts.device.ip("-6 address show temporary -tentative")).stdout,
          )[1],
      );
      expect((await device.json(["announce", NAMES[0]])).address).toBe(temporary);
      expect((await device(["announce", NAMES[0], "--address", stable])).stderr).toContain(
        "derived from a MAC address",
      );
      await published(stable);
      expect((await device.json(["announce", NAMES[0], "--interface", "cable"])).address).toBe(
        temporary,
      );
      expect(
        (await device.try(["announce", NAMES[0], "--address", "2001:db8::99"])).stderr,
      ).toContain("not a usable address of this device");
      expect((await device.try(["announce", NAMES[0], "--interface", "wlan9"])).stderr).toContain(
        '"wlan9" is missing',
      );
    });

    test("says so when its source address is translated", async () => {
      await moveTo("2001:db8::d");
      await hosts.device.ip("address add 2001:db8::e/64 dev cable nodad preferred_lft 0");
      const rules =
        "table ip6 nat { chain out { type nat hook postrouting priority 100; meta l4proto tcp snat to 2001:db8::e; }; }";
      await succeed([...hosts.device.inside, "nft", rules]);
      expect(await device.try(["announce", NAMES[0]])).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(/is translated.*2001:db8::d.*2001:db8::e/),
      });
    });

    test("says so when it has no IPv6 route", async () => {
      await hosts.device.ip("-6 address flush dev cable scope global");
      expect(await device.try(["announce", NAMES[0]])).toMatchObject({
        code: 5,
        stderr: expect.stringContaining("no IPv6 route"),
      });
    });
  },
);

/** A resolver that minimises its questions strictly and mixes their letter case. */
function startUnbound({ inside }) {
  const config = join(tempDir(), "unbound.conf");
  writeFileSync(
    config,
    `server:
      interface: ::1@5300
      username: ""
      chroot: ""
      pidfile: ""
      use-syslog: no
      module-config: "iterator"
      do-not-query-localhost: no
      qname-minimisation-strict: yes
      use-caps-for-id: yes
    stub-zone:
      name: "names.example"
      stub-addr: ::1@53
    `,
  );
  return start([...inside, "unbound", "-d", "-c", config]);
}
