// @module-tag slow
import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { withSshArgumentsApart } from "../../src/cli/commands/devices/ssh.js";
import { contenders, readingsOf } from "../../src/cli/commands/devices/ssh-destination.js";
import { createProgram } from "../../src/cli/program.js";
import { redirected } from "../support/disks.js";
import { examplesIn } from "../support/docs.js";
import { tempDir, tempFile } from "../support/files.js";
import { useNetwork } from "../support/network.js";
import {
  CLI,
  eventually,
  freePort,
  person,
  run,
  spawnServer,
  start,
  succeed,
} from "../support/processes.js";
import { randomFrom, SEED } from "../support/random.js";
import { createDatabase, INVITE, useServer } from "../support/server.js";
import { describeWith, pathOf } from "../support/tools.js";

test.each([
  ["ssh pc ls --json -V", "ssh -- pc ls --json -V"],
  ["--server ssh ssh pc --json -p 1 ls", "--server ssh ssh --json -- pc -p 1 ls"],
  ["ssh -tp 1 -oUser=me --server u -v pc ls", "ssh --server u -- -tp 1 -oUser=me -v pc ls"],
  ["ssh -- -pc -- ls", "ssh -- -- -pc -- ls"],
  ["ssh --as me pc ls --as", "ssh --as me -- pc ls --as"],
  ["get ssh gua --json", "get ssh gua --json"],
])("densys %s is read as %s", (line, expected) => {
  expect(withSshArgumentsApart(createProgram(), line.split(" ")).join(" ")).toBe(expected);
});

test.each(["ssh://root@desk:17522", "ssh://desk", "SSH://a@b@desk"])("%s is refused", (url) => {
  expect(() => readingsOf(url)).toThrow("with -p PORT");
});

test("once a destination has led to a name, no registration leads it to another", () => {
  const { below, pick } = randomFrom(SEED);
  let logins = 0;
  for (let round = 0; round < 300; round++) {
    const readings = readingsOf(["a", "b", "c", "d"].slice(below(2)).join("@"));
    const [existing, pinned] = [new Set(), new Set()];
    let first;
    for (let step = 0; step < 12; step++) {
      const reading = pick(readings);
      if (!existing.delete(reading)) existing.add(reading);
      if (first && below(8) === 0) pinned.add(reading);
      const [chosen, ...rivals] = contenders([...pinned], [...existing]);
      if (!chosen || rivals.length > 0) continue;
      first ??= chosen;
      expect(chosen).toBe(first);
      pinned.add(chosen);
      logins++;
    }
  }
  expect(logins).toBeGreaterThan(300);
});

describeWith(["ssh", "sshd", "git", "rsync"], "OpenSSH", () => {
  const server = useServer();
  const ODD_NAME = "-oproxycommand=x pi@home";
  const daemons = [];
  let [laptop, visitor, real, swapped, config, recipe, env] = [];

  const newKey = (path) => succeed(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path]);

  async function startSshd(userKey) {
    const [folder, port] = [tempDir(), String(await freePort())];
    const hostKey = join(folder, "ssh_host_ed25519_key");
    await newKey(hostKey);
    const settings = `ListenAddress [::1]:${port}
      HostKey ${hostKey}
      AuthorizedKeysFile ${userKey}.pub
      PasswordAuthentication no
      KbdInteractiveAuthentication no
      StrictModes no
      PidFile none
      Subsystem sftp internal-sftp`;
    const sshd = start([pathOf("sshd"), "-D", "-e", "-f", tempFile(settings)]);
    daemons.push(sshd);
    await eventually(() => expect(sshd.stderr).toContain("listening"));
    return { folder, port, key: readFileSync(`${hostKey}.pub`, "utf8") };
  }

  beforeAll(async () => {
    if (process.getuid() === 0) mkdirSync("/run/sshd", { recursive: true });
    const [userKey, bin] = [join(tempDir(), "id"), tempDir()];
    await newKey(userKey);
    [real, swapped] = [await startSshd(userKey), await startSshd(userKey)];
    // A user whose own settings would let the swapped key in.
    const lax = `Host *
      IdentityFile ${userKey}
      IdentityAgent none
      StrictHostKeyChecking no
      NoHostAuthenticationForLocalhost yes
      UserKnownHostsFile ${tempFile(`* ${swapped.key}`)}
      GlobalKnownHostsFile ${tempFile(`* ${swapped.key}`)}
      KnownHostsCommand /bin/echo * ${swapped.key}
      Port ${real.port}\n`;
    config = tempFile(lax);
    recipe = tempFile(examplesIn("docs/ssh.md", "ssh_config")[0] + lax);
    laptop = person(server, { env: { DENSYS_INVITE_TOKEN: INVITE } });
    visitor = person(server);
    symlinkSync(CLI[1], join(bin, "densys"));
    env = { ...visitor.env, PATH: `${bin}:${process.env.PATH}` };
    for (const name of ["laptop", ODD_NAME]) await laptop(["provision", "--", name]);
    await laptop(["announce", "--ssh-dir", real.folder, "--", "laptop", ODD_NAME]);
  });
  afterAll(() => Promise.all(daemons.map((sshd) => sshd.stop())));

  test("logs in by name with no prompt, and passes input, arguments and the exit code", async () => {
    expect(await visitor(["address", "Laptop"])).toMatchObject({ stdout: "::1\n", stderr: "" });
    const login = ["ssh", `${userInfo().username}@Laptop`, "-F", config];
    const TMPDIR = join(tempDir(), 'a "b" 100%h');
    mkdirSync(TMPDIR);
    expect(
      await visitor.try([...login, "cat; echo", "--json", "; exit 7"], "in ", { TMPDIR }),
    ).toMatchObject({ code: 7, stdout: "in --json\n" });
    const odd = await visitor(["ssh", "-F", config, "--", `@${ODD_NAME}`, "echo hello"]);
    expect(odd.stdout).toBe("hello\n");
  });

  test("applies Host as typed, and its own timeout only where the user has none", async () => {
    const own = tempFile("Host LapTop\n Port 7\n ConnectTimeout 99\n");
    const settings = async (...args) => {
      const { stdout } = await visitor(["ssh", ...args, "-G", "-F", own]);
      return stdout.match(/^(port|connecttimeout) .*/gm).join();
    };
    expect(await settings("LapTop")).toBe("port 7,connecttimeout 99");
    expect(await settings("laptop")).toBe("port 22,connecttimeout 10");
    expect(await settings("laptop", "-oConnectTimeout=3")).toBe("port 22,connecttimeout 3");
  });

  test("takes the first user that is given, as ssh does", async () => {
    const userOf = async (...args) =>
      (await visitor(["ssh", ...args, "-G", "-F", "none"])).stdout.match(/^user (.*)/m)[1];
    expect(await userOf("-l", "ann", "corp@laptop")).toBe("ann");
    expect(await userOf("-oUser=ann", "corp@laptop")).toBe("ann");
    expect(await userOf("corp@laptop", "-l", "ann")).toBe("corp");
  });

  test("blames no firewall for a login that ends with 255 after the connect timeout", async () => {
    const args = ["ssh", "laptop", "-F", config, "-oConnectTimeout=2", "sleep 2; exit 255"];
    const { code, stderr } = await visitor.try(args);
    expect(code).toBe(255);
    expect(stderr).not.toContain("cannot reach");
  });

  test("takes the pinned reading of a destination, and refuses to guess", async () => {
    const login = (who, ...args) => who.try(["ssh", ...args, "-G", "-F", config]);
    const both = "ann@corp.example@laptop";
    const [regular, newcomer] = [person(server), person(server)];
    expect((await login(regular, both)).stdout).toContain("user ann@corp.example\n");
    await laptop(["provision", "corp.example@laptop"]);
    await laptop(["announce", "--ssh-dir", swapped.folder, "corp.example@laptop"]);
    expect((await login(regular, both)).stdout).toContain("user ann@corp.example\n");
    const refused = await login(newcomer, both);
    expect(refused.code).toBe(2);
    expect(refused.stderr).toMatch(/-l ann@corp.example laptop.*-l ann @corp.example@laptop/);
    expect((await login(newcomer, "-l", "ann", "@corp.example@laptop")).code).toBe(0);
    expect((await login(newcomer, both)).stdout).toContain("user ann\n");
  });

  test("copies and clones with the documented ssh_config", async () => {
    const [from, to] = [tempDir(), tempDir()];
    writeFileSync(join(from, "note"), "hello");
    await succeed(["scp", "-F", recipe, `Laptop.densys:${from}/note`, to], { env });
    expect(readFileSync(join(to, "note"), "utf8")).toBe("hello");
    await succeed(["git", "init", "--bare", from]);
    await succeed(["git", "clone", `laptop.densys:${from}`, join(to, "clone")], {
      env: { ...env, GIT_SSH_COMMAND: `ssh -F ${recipe}` },
    });
    expect(existsSync(join(to, "clone/.git"))).toBe(true);
  });

  test("ssh-proxy takes no folder for empty input", async () => {
    const proxy = [...redirected(`< ${tempDir()}`), ...CLI, "ssh-proxy", "laptop", real.port];
    expect(await run(proxy, { env })).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("it is a folder"),
    });
  });

  test("refuses a swapped host key, whatever the user's own files say", async () => {
    const args = ["-p", swapped.port, "echo hello"];
    expect((await succeed(["ssh", "-F", config, "::1", ...args])).stdout).toBe("hello\n");
    for (const refused of [
      await visitor.try(["ssh", "laptop", "-F", config, "-oStrictHostKeyChecking=no", ...args]),
      await run(["ssh", "-F", recipe, "laptop.densys", ...args], { env }),
    ]) {
      expect(refused).toMatchObject({ code: 255, stdout: "" });
      expect(refused.stderr).toContain("Host key verification failed");
    }
  });

  describe("with densys up", () => {
    const NAS = "it's 100% $nas";
    let [caller, callerEnv, closedPort] = [];

    async function upAs(name, sshd, keys, ...more) {
      await laptop(["provision", name]);
      const service = ["--service", `ssh=[::1]:${sshd.port}`, "--ssh-dir", keys.folder];
      const device = laptop.start(["up", name, "--allow", "caller", ...service, ...more]);
      daemons.push(device);
      await eventually(() => expect(device.stderr).toMatch(/now at|will keep trying/));
      return device;
    }
    const NO_ADDRESS = ["--interface", "none-such"];

    beforeAll(async () => {
      caller = person(server, { env: { DENSYS_INVITE_TOKEN: INVITE } });
      await caller(["provision", "caller"]);
      callerEnv = { ...env, ...caller.env };
      closedPort = String(await freePort());
    });

    test("takes the published address if it answers, and else the channel", async () => {
      const device = await upAs(NAS, real, real);
      const login = (who, ...args) => who.try(["ssh", NAS, "-F", config, ...args, "echo hello"]);
      for (const who of [visitor, caller])
        expect(await login(who)).toMatchObject({ code: 0, stdout: "hello\n" });
      expect(device.stderr).not.toContain("connected");
      expect(await login(caller, "-p", closedPort)).toMatchObject({
        code: 0,
        stdout: "hello\n",
        stderr: "",
      });
      await device.stop();
      expect(await login(caller, "-p", closedPort)).toMatchObject({
        code: 255,
        stderr: expect.stringMatching(/ECONNREFUSED.*does not answer/),
      });
    });

    test("carries ssh, scp, rsync, git and -J to a device with no address", async () => {
      await upAs("hidden", real, real, ...NO_ADDRESS);
      expect(await caller.try(["ssh", "hidden", "-F", config, "cat; exit 7"], "in")).toMatchObject({
        code: 7,
        stdout: "in",
        stderr: "",
      });
      expect((await visitor.try(["ssh", "hidden", "-F", config, "true"])).code).toBe(3);
      const [from, to, ssh] = [tempDir(), tempDir(), `ssh -F ${recipe}`];
      writeFileSync(join(from, "note"), "hello");
      await succeed(["git", "init", "--bare", from]);
      const tool = (...command) =>
        succeed(command, { env: { ...callerEnv, GIT_SSH_COMMAND: ssh } });
      await tool("scp", "-F", recipe, `hidden.densys:${from}/note`, `${to}/scp`);
      await tool("rsync", "-e", `densys ssh -F ${config}`, `hidden:${from}/note`, `${to}/rsync`);
      await tool("git", "clone", `hidden.densys:${from}`, `${to}/git`);
      for (const copy of ["scp", "rsync"])
        expect(readFileSync(join(to, copy), "utf8")).toBe("hello");
      expect(existsSync(join(to, "git/.git"))).toBe(true);
      const jump = ["-F", recipe, "-J", "hidden.densys", "-p", swapped.port, "::1", "echo hello"];
      expect((await tool("ssh", ...jump)).stdout).toBe("hello\n");
    }, 90_000);

    test("refuses an sshd whose key the channel has not proved", async () => {
      await upAs("mixed", swapped, real, ...NO_ADDRESS);
      for (const refused of [
        await caller.try(["ssh", "mixed", "-F", config, "echo hello"]),
        await run(["ssh", "-F", recipe, "mixed.densys", "echo hello"], { env: callerEnv }),
      ]) {
        expect(refused).toMatchObject({ code: 255, stdout: "" });
        expect(refused.stderr).toContain("Host key verification failed");
      }
    });
  });

  test("takes no host key that the present owner key has not signed", async () => {
    const login = () => visitor.try(["ssh", "laptop", "-F", config, "true"]);
    await laptop(["rotate", "laptop"]);
    expect(await login()).toMatchObject({ code: 4, stderr: expect.stringContaining("no proof") });
    expect((await visitor(["address", "laptop"])).stderr).toContain("no proof");
    expect((await visitor.try(["address", "--verified", "laptop"])).code).toBe(4);
    await laptop(["announce", "laptop"]);
    expect((await login()).code).toBe(0);
    await laptop(["put", "laptop", "gua"], "::1");
    expect(await login()).toMatchObject({ code: 3, stderr: expect.stringContaining("--ssh") });
  });
});

describeWith(["ssh", "namespaces", "nft"], "a device out of reach", { tags: "slow" }, () => {
  const connect = useNetwork();

  test("is put down to its firewall, or to a lack of IPv6 here", async () => {
    const hosts = await connect("2001:db8::1", "2001:db8::a");
    const on = ({ inside }) => ({ command: [...inside, ...CLI] });
    const invite = { DENSYS_INVITE_TOKEN: INVITE };
    const settings = { DATABASE_URL: await createDatabase(), DENSYS_HOST: "::", ...invite };
    const server = await spawnServer({ ...settings, DENSYS_PORT: "8080" }, on(hosts.server));
    onTestFinished(() => server.stop());
    const device = person(
      { url: "http://[2001:db8::1]:8080" },
      { ...on(hosts.device), env: invite },
    );
    const visitor = person({ url: "http://[::1]:8080" }, on(hosts.server));
    const keys = tempDir();
    await succeed(["ssh-keygen", "-qted25519", "-N", "", "-f", `${keys}/ssh_host_ed25519_key`]);
    await device(["provision", "nas"]);
    await device(["announce", "nas", "--ssh-dir", keys]);
    const rules =
      "table ip6 f { chain in { type filter hook input priority 0; tcp dport 22 drop; }; }";
    await succeed([...hosts.device.inside, "nft", rules]);
    const expectCause = async (cause) => {
      const commands = [
        ["ssh", "nas", "-F", "none"],
        ["ssh-proxy", "nas.densys"],
      ];
      const stderr = expect.stringMatching(cause);
      expect(await Promise.all(commands.map((args) => visitor.try(args)))).toMatchObject([
        { code: 255, stderr },
        { code: 5, stderr },
      ]);
    };
    await expectCause(/its firewall/);
    await hosts.server.ip("-6 address flush dev cable scope global");
    await expectCause(/:22: this device has no IPv6 route/);
  });
});
