import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { announce } from "../../src/peer/announce/announce.js";
import { sshHostKeysOf, withSshHostKeys } from "../../src/protocol/records/ssh-host-keys.js";
import { concat, tempDir, text } from "../support/files.js";
import { eventually } from "../support/processes.js";
import { useServer } from "../support/server.js";

const server = useServer();
const blobOf = (type, size, fill) => concat([0, 0, 0, type.length], type, Buffer.alloc(size, fill));
const keyOf = (type, size, fill = 1) => `${type} ${blobOf(type, size, fill).toString("base64")}`;
const [ED25519, RSA] = [keyOf("ssh-ed25519", 36), keyOf("ssh-rsa", 400)];

async function device(gua) {
  const { name, identity } = await server.provision();
  await server.client().put(name, "gua", gua, identity);
  const sshDir = tempDir();
  const setKey = (kind, key) =>
    writeFileSync(join(sshDir, `ssh_host_${kind}_key.pub`), `${key} root@laptop\r\n`);
  setKey("a_rsa", RSA);
  setKey("ed25519", ED25519);
  const warnings = [];
  const options = { server: server.url, sshDir, onWarning: (warning) => warnings.push(warning) };
  return {
    setKey,
    warnings,
    announce: (more) => announce(name, identity, { ...options, ...more }),
    gua: async () => text((await server.client().get(name, "gua")).content),
  };
}

test("only well-formed host key lines are read", () => {
  const lines = [
    `ssh-host-key\t${ED25519} a comment\r`,
    `ssh-host-key ${ED25519}`,
    RSA,
    `# ssh-host-key ${RSA}`,
    `ssh-host-key @cert-authority * ${RSA}`,
    `ssh-host-key ${RSA.replace("ssh-rsa", "ssh-ed25519")}`,
    `ssh-host-key ${RSA}!`,
    `ssh-host-key ${keyOf("ssh-dss", 400)}`,
    "ssh-host-key ssh-rsa",
  ];
  const keys = sshHostKeysOf(concat("::1\n", lines.join("\n")));
  expect(keys.map(({ type, blob }) => [type, concat(blob)])).toEqual([
    ["ssh-ed25519", blobOf("ssh-ed25519", 36, 1)],
  ]);
  expect(concat(withSshHostKeys(concat(`::1\nssh-host-key ${RSA}\n`, [0xff, 0x85]), keys))).toEqual(
    concat(`::1\nssh-host-key ${ED25519}\n`, [0xff, 0x85]),
  );
});

test("host keys join the other text, and are followed as they change", async () => {
  const laptop = await device("::1\nport 631");
  expect(await laptop.announce()).toMatchObject({ changed: true, sshHostKeys: [ED25519, RSA] });
  expect(laptop.warnings).toEqual([expect.stringContaining("::1 is not a global address")]);
  expect((await laptop.announce()).changed).toBe(false);
  expect((await laptop.announce({ sshDir: undefined })).changed).toBe(false);

  const [stop, heard] = [new AbortController(), []];
  const watching = laptop.announce({ watch: stop.signal, onAnnounced: (one) => heard.push(one) });
  await eventually(() => expect(heard).toHaveLength(1));
  const renewed = keyOf("ssh-ed25519", 36, 2);
  laptop.setKey("ed25519", renewed);
  await eventually(() => expect(heard).toHaveLength(2)).finally(() => stop.abort());
  expect((await watching).changed).toBe(true);
  expect(await laptop.gua()).toBe(`::1\nport 631\nssh-host-key ${renewed}\nssh-host-key ${RSA}\n`);
});

test("a watch signs the address again after a rotation", async () => {
  const { name, identity } = await server.provision();
  const [held, stop, heard] = [[identity], new AbortController(), []];
  const watching = announce(name, async () => held, {
    server: server.url,
    watch: stop.signal,
    onAnnounced: (one) => heard.push(one),
  });
  try {
    await eventually(() => expect(heard).toHaveLength(1));
    held.unshift(Identity.generate());
    await server.client().rotate(name, identity, held[0]);
    await eventually(() => expect(heard).toHaveLength(2));
  } finally {
    stop.abort();
  }
  await watching;
  expect((await server.client().resolve(name)).files.gua.verified).toBe(true);
});

test("host keys that do not fit are left out, and never the owner's text", async () => {
  const line = `\nssh-host-key ${ED25519}\n`;
  const full = "::1\n".padEnd(4096 - line.length, "x");
  const [snug, crammed] = [await device(full), await device(`${full}x`)];
  await snug.announce();
  expect(await snug.gua()).toBe(full + line);
  expect(snug.warnings.at(-1)).toContain("no room for these host keys: ssh-rsa;");
  await expect(crammed.announce()).rejects.toMatchObject({ reason: "too_large" });
  expect(await crammed.gua()).toBe(`${full}x`);
  await expect(snug.announce({ sshDir: tempDir() })).rejects.toThrow("has no ssh host key");
});

test("a put of gua from another address points at announce", async () => {
  const { name, identity } = await server.provision();
  await expect(server.client().put(name, "gua", "2001:db8::1", identity)).rejects.toThrow(
    'announce in "densys/peer"',
  );
});
