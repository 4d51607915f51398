import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdirSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { tempDir, tempFile } from "../support/files.js";
import { PHONEBOOK, ROUTERS, useInternet } from "../support/homes.js";
import { CLI, eventually, person, spawnServer, start, succeed } from "../support/processes.js";
import { createDatabase, INVITE } from "../support/server.js";
import { describeWith, pathOf } from "../support/tools.js";

const KINDS = Object.keys(ROUTERS);
const PAIRS = KINDS.flatMap((one, at) => KINDS.slice(at).map((other) => [one, other]));
const FILE = randomBytes(300_000);
const LONG_MS = 600_000;

describeWith(
  ["namespaces", "mounts", "nft", "curl", "ssh", "sshd"],
  "devices in two homes",
  { tags: "slow", timeout: LONG_MS },
  () => {
    const makeInternet = useInternet();
    const server = { url: `http://${PHONEBOOK}:8080` };
    const [running, laptops] = [[], {}];
    const echo = net.createServer({ allowHalfOpen: true }, (socket) =>
      socket.on("error", () => {}).pipe(socket),
    );
    let [internet, sshConfig] = [];

    // Each kind of router has two homes: one with a desk that is named after it, one for the laptop.
    beforeAll(async () => {
      internet = await makeInternet();
      const settings = {
        DATABASE_URL: await createDatabase(),
        DENSYS_HOST: "::",
        DENSYS_PORT: "8080",
        DENSYS_METRICS_PORT: "9090",
        DENSYS_PUBLIC_URL: server.url,
        DENSYS_INVITE_TOKEN: INVITE,
        DENSYS_RATE_LIMIT: "off",
      };
      running.push(await spawnServer(settings, { command: [...internet.inside, ...CLI] }));
      const at = ({ inside }, env) =>
        person(server, {
          command: [...inside, ...CLI],
          env: { DENSYS_INVITE_TOKEN: INVITE, ...env },
        });

      const [folder, DENSYS_HOME] = [tempDir(), tempDir()];
      const [userKey, hostKey, echoPath] = ["user", "ssh_host_ed25519_key", "echo"].map((file) =>
        join(folder, file),
      );
      for (const path of [userKey, hostKey])
        await succeed(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path]);
      mkdirSync("/run/sshd", { recursive: true });
      // On loopback alone, so that only a channel leads to it.
      const sshdConfig = tempFile(`ListenAddress 127.0.0.1
        HostKey ${hostKey}
        AuthorizedKeysFile ${userKey}.pub
        StrictModes no
        PidFile none`);
      sshConfig = tempFile(`BatchMode yes\nIdentityAgent none\nIdentityFile ${userKey}`);
      await once(echo.listen(echoPath), "listening");

      for (const kind of KINDS) laptops[kind] = at(await internet.home(kind), { DENSYS_HOME });
      await laptops.open(["provision", "laptop"]);
      for (const kind of KINDS) {
        const home = await internet.home(kind);
        const desk = at(home);
        await desk(["provision", kind]);
        const sshd = start([...home.inside, pathOf("sshd"), "-D", "-e", "-f", sshdConfig]);
        const offers = ["--ssh", "--ssh-dir", folder, "--service", `echo=${echoPath}`];
        const up = desk.start(["up", kind, "--allow", "laptop", ...offers]);
        running.push(sshd, up);
        await eventually(async () => {
          expect(sshd.stderr).toContain("listening");
          expect(await metric("listeners"), up.stderr).toBe(KINDS.indexOf(kind) + 1);
        }, 60_000);
      }
    }, LONG_MS);

    afterAll(async () => {
      await Promise.all(running.map((process) => process.stop()));
      echo.close();
    });

    async function metric(name) {
      const { stdout } = await succeed([
        ...internet.inside,
        "curl",
        "-s",
        "localhost:9090/metrics",
      ]);
      return Number(stdout.match(new RegExp(`^densys_relay_${name} (.*)`, "m"))[1]);
    }

    /** Sends the file there and back, and gives its path by the server's count. */
    async function pathOfFile(from, to) {
      const before = await metric("bytes_total");
      const { bytes } = await laptops[from](["connect", to, "--service", "echo"], FILE);
      expect(bytes.equals(FILE)).toBe(true);
      const relayed = (await metric("bytes_total")) - before;
      if (relayed > 2 * FILE.length) return "relayed";
      expect(relayed).toBeLessThan(FILE.length / 10);
      return "direct";
    }

    // The two go in opposite directions, so that each kind calls each.
    test.for(PAIRS)(
      "%s and %s routers pass a file and a login",
      async ([one, other], { annotate }) => {
        const path = await pathOfFile(other, one);
        await annotate(path);
        if (one === "open") expect(path).toBe("direct");
        if (one === "randomising") expect(path).toBe("relayed");
        const login = await laptops[one](["ssh", other, "-F", sshConfig, "echo in"]);
        expect(login.stdout).toBe("in\n");
      },
    );

    // The first has only IPv6 in common with the caller, and the second only IPv4.
    test.for(["resetting", "masquerading"])(
      "a dropping router and a %s one can go direct",
      async (kind) => {
        await eventually(
          async () => expect(await pathOfFile("dropping", kind)).toBe("direct"),
          60_000,
        );
      },
    );

    test("between dropping routers, at least 9 calls in 10 go direct", async ({ annotate }) => {
      let direct = 0;
      for (let call = 0; call < 10; call++)
        if ((await pathOfFile("dropping", "dropping")) === "direct") direct++;
      await annotate(`${direct} of 10`);
      expect(direct).toBeGreaterThanOrEqual(9);
    });
  },
);
