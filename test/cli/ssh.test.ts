import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { withSshArgumentsApart } from "../../src/cli/commands/devices/ssh.js";
import { createProgram } from "../../src/cli/program.js";
import { examplesIn } from "../support/docs.js";
import { tempDir, tempFile } from "../support/files.js";
import { CLI, eventually, freePort, person, run, start, succeed } from "../support/processes.js";
import { INVITE, useServer } from "../support/server.js";
import { describeWith, pathOf } from "../support/tools.js";

test.each([
  ["ssh pc ls --json -V", "ssh -- pc ls --json -V"],
  ["--server ssh ssh pc --json -p 1 ls", "--server ssh ssh --json -- pc -p 1 ls"],
  ["ssh -tp 1 -oUser=me --server u -v pc ls", "ssh --server u -- pc -tp 1 -oUser=me -v ls"],
  ["ssh -- -pc -- ls", "ssh -- -pc -- ls"],
  ["get ssh gua --json", "get ssh gua --json"],
])("densys %s is read as %s", (line, expected) => {
  expect(withSshArgumentsApart(createProgram(), line.split(" ")).join(" ")).toBe(expected);
});

describeWith(["ssh", "sshd", "git"], "OpenSSH", () => {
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
