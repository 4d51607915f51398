import { once } from "node:events";
import { createServer } from "node:net";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { connect, doctor, up } from "../../src/peer/index.js";
import { tempDir } from "../support/files.js";
import { eventually, succeed } from "../support/processes.js";
import { access, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const running = useServer({ host: ["127.0.0.1"] });

describeWith(["ssh"], "up with no IPv6", () => {
  test("gives host keys without troubling sshd, and close cuts its channels", async () => {
    const server = `http://127.0.0.1:${running.port}`;
    const [desk, laptop] = [await access(server).provision(), await access(server).provision()];
    await running.catchUp();
    const sshDir = tempDir();
    await succeed(["ssh-keygen", "-qted25519", "-N", "", "-f", `${sshDir}/ssh_host_ed25519_key`]);
    let connections = 0;
    const sshd = createServer({ allowHalfOpen: true }, (socket) => {
      connections++;
      socket.on("error", () => {}).pipe(socket);
    });
    const ssh = { path: `${sshDir}/socket` };
    await once(sshd.listen(ssh), "listening");
    onTestFinished(() => void sshd.close());
    const [warnings, reasons] = [[], []];
    const device = await up(desk.name, {
      server,
      owner: desk.identity,
      allow: [laptop.name],
      services: { ssh },
      sshDir,
      onWarning: (warning) => warnings.push(warning),
      onNoAddress: (why) => reasons.push(why),
    });
    onTestFinished(device.close);

    const caller = { server, as: laptop.name, owner: laptop.identity, service: "ssh" };
    const { ok, findings } = await doctor({ ...caller, peer: desk.name });
    expect({ ok, connections }).toEqual({ ok: true, connections: 0 });
    expect(findings.at(-1).message).toContain("has proved its name");
    const channel = await connect(desk.name, caller);
    expect(channel.hostKeys).toEqual([expect.stringMatching(/^ssh-ed25519 /)]);
    expect(await text(channel.end("hello"))).toBe("hello");
    await eventually(() => expect(reasons).toEqual([expect.stringContaining("IPv4")]));
    expect(warnings).toEqual([]);

    const open = await connect(desk.name, caller);
    open.write("x");
    await once(open, "data");
    device.close();
    await expect(once(open, "close")).rejects.toThrow("was cut");
    await device.closed;
  });
});
