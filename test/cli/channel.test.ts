import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { loopDevice, onSmallDisk, redirected } from "../support/disks.js";
import { tempDir } from "../support/files.js";
import { useNetwork, withFileAt } from "../support/network.js";
import { CLI, eventually, person, run, spawnServer, start, succeed } from "../support/processes.js";
import { createDatabase, INVITE } from "../support/server.js";
import { describeWith } from "../support/tools.js";

describeWith(["namespaces"], "two devices that know each other's names", { tags: "slow" }, () => {
  const cable = useNetwork();
  const CALL = ["connect", "desk", "--port", "7000", "--as", "laptop"];
  let hosts;
  let desk;
  let laptop;

  beforeAll(async () => {
    hosts = await cable("2001:db8::1", "2001:db8::a");
    const env = { DENSYS_INVITE_TOKEN: INVITE };
    const on = (host) => ({ command: [...host.inside, ...CLI], env });
    const server = await spawnServer(
      { ...env, DATABASE_URL: await createDatabase(), DENSYS_HOST: "::", DENSYS_PORT: "8080" },
      { command: on(hosts.server).command },
    );
    desk = person({ url: "http://[2001:db8::1]:8080" }, on(hosts.device));
    laptop = person({ url: "http://[2001:db8::1]:8080" }, on(hosts.server));
    await Promise.all([desk(["provision", "desk"]), laptop(["provision", "laptop"])]);
    await desk(["announce", "desk"]);
    return () => server.stop();
  });

  async function listening(input, ...more) {
    const allow = ["--allow", "laptop", "--allow", "desk"];
    const listener = desk.start(["listen", "desk", "--port", "7000", ...allow, ...more], input);
    onTestFinished(() => listener.stop());
    await eventually(() => expect(listener.stderr).toContain("is listening"));
    return listener;
  }

  test("exchange files, also after one has moved and rotated its key while it listens", async () => {
    async function exchange(meanwhile) {
      const [there, back] = [randomBytes(2_000_000), randomBytes(500_000)];
      const listener = await listening(back);
      await meanwhile?.();
      expect((await laptop(CALL, there)).bytes.equals(back)).toBe(true);
      expect((await listener.ended).code, listener.stderr).toBe(0);
      expect(listener.bytes.equals(there)).toBe(true);
    }
    await exchange();
    await exchange(async () => {
      await hosts.device.ip("-6 address flush dev cable scope global");
      await hosts.device.ip("address add 2001:db8::b/64 dev cable nodad");
      await desk(["rotate", "desk"]);
      await desk(["announce", "desk"]);
    });
  }, 120_000);

  test("pass the end of one direction on to a pipe, and leave the other open", async () => {
    const listener = await listening("question");
    // The answer is sent only once the question has ended.
    const script = `d=$(mktemp -d); mkfifo $d/back; "$@" < $d/back | { q=$(cat); echo "$q?"; } > $d/back; rm -r $d`;
    await succeed(["sh", "-c", script, "sh", ...hosts.server.inside, ...CLI, ...CALL], {
      env: laptop.env,
    });
    expect(await listener.ended).toMatchObject({ code: 0, stdout: "question?\n" });
  });

  describeWith(["mounts", "loop"], "with disks", () => {
    /** Each end runs behind its wrapper. */
    async function transfer(toDesk, fromLaptop, input) {
      const listen = "listen desk --port 7000 --allow laptop".split(" ");
      const listener = start([...hosts.device.inside, ...toDesk, ...CLI, ...listen], {
        env: desk.env,
      });
      onTestFinished(() => listener.stop());
      await eventually(() => expect(listener.stderr).toContain("is listening"));
      const caller = start([...hosts.server.inside, ...fromLaptop, ...CLI, ...CALL], {
        env: laptop.env,
        input,
      });
      await Promise.all([listener.ended, caller.ended]);
      return { codes: [listener.code, caller.code], stderr: listener.stderr + caller.stderr };
    }

    test("copy one block device to another", async () => {
      const content = randomBytes(1 << 20);
      const [from, to] = [await loopDevice(content), await loopDevice(Buffer.alloc(1 << 20))];
      const { codes } = await transfer(redirected(`> ${to.path}`), redirected(`< ${from.path}`));
      expect([codes, readFileSync(to.file).equals(content)]).toEqual([[0, 0], true]);
    });

    test("both fail when the listener's disk fills up during the last write", async () => {
      expect(await transfer(onSmallDisk('exec "$@" > out'), [], randomBytes(4097))).toEqual({
        codes: [1, 5],
        stderr: expect.stringContaining("no space left"),
      });
    });

    test("both fail when the listener's reader has left", async () => {
      const unread = ["bash", "-c", 'exec "$@" > >(:)', "bash"];
      expect(await transfer(unread, [], "note")).toEqual({
        codes: [1, 5],
        stderr: expect.stringContaining("its reader has gone"),
      });
    });

    test("both fail when the caller is given a folder", async () => {
      expect(await transfer([], redirected(`< ${tempDir()}`))).toEqual({
        codes: [5, 1],
        stderr: expect.stringContaining("it is a folder"),
      });
    });
  });

  test("exit 5 when the other end dies", async () => {
    const listener = await listening("");
    const caller = laptop.start(CALL, null);
    caller.child.stdin.write("half");
    await eventually(() => expect(listener.stdout).toBe("half"));
    await caller.stop("SIGKILL");
    expect((await listener.ended).code).toBe(5);
  });

  test("exit 5 when the other end dies after it has ended its direction", async () => {
    const listener = await listening(null);
    const caller = laptop.start(CALL, "all");
    await eventually(() => expect(listener.stdout).toBe("all"));
    await caller.stop("SIGKILL");
    expect((await listener.ended).code).toBe(5);
  });

  test("say so when the caller has no IPv6, and else name the firewall", async () => {
    const call = async (host) =>
      (await run([...host.inside, ...CLI, ...CALL], { env: laptop.env })).stderr;
    expect(await call(hosts.server)).toContain("its firewall");
    // These hosts have other addresses, so the phonebook is out of reach too, and the pins stand in.
    const { server: stranded } = await cable("fd00::1", "fd00::2");
    expect(await call(stranded)).toContain("this device has no IPv6 route there");
  });

  test("reach a service that listens on loopback alone", async () => {
    const echo =
      'net.createServer({allowHalfOpen: true}, (s) => s.pipe(s)).listen(9, "::1", () => console.log("up"))';
    const service = start([...hosts.device.inside, process.execPath, "-e", echo]);
    onTestFinished(() => service.stop());
    const listener = await listening("", "--forward", "[::1]:9");
    await eventually(() => expect(service.stdout).toContain("up"));
    const calls = await Promise.all(["one", "two"].map((word) => laptop(CALL, word)));
    expect(calls.map(({ stdout }) => stdout)).toEqual(["one", "two"]);
    expect((await listener.stop()).code).toBe(0);
  });

  test("find a localhost that is 127.0.0.1 alone, although they have only IPv6", async () => {
    const file = join(tempDir(), "hosts");
    writeFileSync(file, "127.0.0.1 localhost\n");
    const on = (host) => [...host.inside, ...withFileAt("/etc/hosts", file), ...CLI];
    const lookUp = ["address", "desk", "--server", "http://localhost:8080"];
    await succeed([...on(hosts.server), ...lookUp], { env: laptop.env });

    const greet =
      'net.createServer((s) => s.end("hi")).listen(9, "127.0.0.1", () => console.log("up"))';
    const service = start([...hosts.device.inside, process.execPath, "-e", greet]);
    onTestFinished(() => service.stop());
    const listen = "listen desk --port 7000 --allow laptop --forward localhost:9".split(" ");
    const listener = start([...on(hosts.device), ...listen], { env: desk.env });
    onTestFinished(() => listener.stop());
    await eventually(() => expect(service.stdout).toContain("up"));
    await eventually(() => expect(listener.stderr).toContain("is listening"));
    expect((await laptop(CALL, "")).stdout).toBe("hi");
  });
});
