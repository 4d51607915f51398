import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { tempFile } from "../support/files.js";
import { link, setting, useNetwork, withFileAt } from "../support/network.js";
import { CLI, eventually, person, spawnServer, succeed } from "../support/processes.js";
import { createDatabase, INVITE } from "../support/server.js";
import { describeWith } from "../support/tools.js";

describeWith(
  ["namespaces", "mounts", "nft"],
  "announce, to a server beyond a router",
  { tags: "slow" },
  () => {
    const connect = useNetwork();
    const SERVER = "2001:db8:5::1";
    let [hosts, server, device] = [];
    const announced = async (...flags) =>
      (await device.json(["announce", "nas", ...flags])).address;

    beforeAll(async () => {
      hosts = await connect("2001:db8::1", "2001:db8::a");
      await hosts.server.ip(`address add ${SERVER}/128 dev lo`);
      await hosts.device.ip("-6 route add default via 2001:db8::1");
      server = await spawnServer(
        { DATABASE_URL: await createDatabase(), DENSYS_HOST: SERVER, DENSYS_INVITE_TOKEN: INVITE },
        { command: [...hosts.server.inside, ...CLI] },
      );
      // The system tries its own link first. There, one machine is off and one has no server.
      const names = ["2001:db8::dead", "2001:db8::1", SERVER].map((at) => `${at} densys.test\n`);
      const seesNames = withFileAt("/etc/hosts", tempFile(names.join("")));
      device = person(
        { url: `http://densys.test:${server.port}` },
        {
          command: [...hosts.device.inside, ...seesNames, ...CLI],
          env: { DENSYS_INVITE_TOKEN: INVITE },
        },
      );
      await device(["provision", "nas"]);
    });
    afterAll(() => server?.stop());

    test("reaches the one of its addresses that works, and never through a proxy", async () => {
      expect(await device(["announce", "nas"], "", { HTTP_PROXY: "http://[::1]:9" })).toMatchObject(
        {
          stdout: '"nas" is now at 2001:db8::a\n',
          stderr: "",
        },
      );
    });

    test("prefers an interface's global address, and warns of one that is not", async () => {
      await link(hosts, "wifi", "2001:db8:2::1", "2001:db8:2::10");
      await hosts.device.ip("address add fd00:2::10/64 dev wifi nodad");
      expect(await announced("--interface", "wifi")).toBe("2001:db8:2::10");
      await hosts.device.ip("address delete 2001:db8:2::10/64 dev wifi");
      await hosts.server.ip("address add fd00:2::1/64 dev wifi nodad");
      expect((await device(["announce", "nas", "--interface", "wifi"])).stderr).toContain(
        "fd00:2::10 is not a global address",
      );
      await hosts.device.ip("link delete wifi");
    });

    test("names a full-tunnel VPN, and gets past it as the docs say", async () => {
      await link(hosts, "wg0", "fd00:9::1", "fd00:9::2");
      const rules =
        "table ip6 vpn { chain in { type filter hook prerouting priority 0; iifname wg0 ip6 saddr 2000::/3 drop; }; }";
      await succeed([...hosts.server.inside, "nft", rules]);
      await hosts.device.ip("-6 route add default via fd00:9::1 table 51820");
      await hosts.device.ip("-6 rule add lookup 51820");
      expect(await device.try(["announce", "nas", "--interface", "cable"])).toMatchObject({
        code: 5,
        stderr: expect.stringMatching(/is on "cable".*out by "wg0".*VPN/),
      });
      await hosts.device.ip(`-6 rule add to ${SERVER} lookup main`);
      expect(await announced("--interface", "cable")).toBe("2001:db8::a");
      await hosts.device.ip("link delete wg0");
    });

    test("with --stable, follows the lasting address into a new prefix", async () => {
      await hosts.device.ip("address delete 2001:db8::a/64 dev cable");
      await setting(hosts.device, "cable", "use_tempaddr", 2);
      await hosts.device.ip("address add 2001:db8::53/64 dev cable nodad mngtmpaddr");
      await eventually(async () => expect(await announced()).not.toBe("2001:db8::53"));
      const watching = device.start(["announce", "nas", "--stable", "--watch"]);
      onTestFinished(() => watching.stop());
      await eventually(() => expect(watching.stdout).toContain("now at 2001:db8::53\n"));
      await hosts.server.ip("address add 2001:db8:7::1/64 dev cable nodad");
      await hosts.device.ip("address add 2001:db8:7::53/64 dev cable nodad mngtmpaddr");
      await hosts.device.ip("address change 2001:db8::53/64 dev cable mngtmpaddr preferred_lft 0");
      await eventually(() =>
        expect(watching.stdout.match(/\S+$/gm)).toEqual(["2001:db8::53", "2001:db8:7::53"]),
      );
    });
  },
);
