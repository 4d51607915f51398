import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { ownPartOfEdit } from "../../src/client/state/written.js";
import { announce } from "../../src/peer/announce/announce.js";
import { compose } from "../../src/peer/announce/compose.js";
import {
  parseSshKey,
  sshHostKeysOf,
  withSshHostKeys,
} from "../../src/protocol/records/ssh-host-keys.js";
import { concat, tempDir, text } from "../support/files.js";
import { eventually } from "../support/processes.js";
import { randomFrom, SEED } from "../support/random.js";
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

test("others' lines never outlive a key, nor their host keys an address, and ours do", () => {
  const { below, pick } = randomFrom(SEED);
  const [ours, theirs] = [`ssh-host-key ${ED25519}`, `ssh-host-key ${RSA}`];
  const linesOf = (gua) => text(gua).split("\n");
  let losses = 0;
  for (let round = 0; round < 200; round++) {
    let written = concat("::1\nour note");
    let stored = { content: written, verified: true };
    for (let step = 0; step < 12; step++) {
      const act = below(4);
      if (act === 0) stored = { ...stored, verified: false };
      if (act === 1) {
        const lines = linesOf(stored.content).slice(1);
        lines.splice(below(lines.length + 1), 0, pick([theirs, `${theirs}\r`, "their note"]));
        const content = concat([pick(["::1", "::3"]), ...lines].join("\n"));
        stored = { content, verified: below(4) > 0 };
      }
      if (act < 2) continue;
      const hostKeys = pick([undefined, [parseSshKey(ED25519)]]);
      const device = { address: pick(["::1", "::2"]), hostKeys };
      const made = compose(stored, device, { written, machineKeys: [] });
      const [before, after] = [linesOf(stored.content), linesOf(made.gua)];
      const has = (lines, start) => lines.some((line) => line.startsWith(start));
      const keepsKeys = stored.verified && !hostKeys && before[0] === device.address;
      expect(has(after, theirs)).toBe(keepsKeys && has(before, theirs));
      expect(has(after, "their")).toBe(stored.verified && has(before, "their"));
      expect(has(after, ours)).toBe(!!hostKeys || has(before, ours));
      expect(after).toContain("our note");
      expect(made.losesHostKeys).toBe(has(before, theirs) && !keepsKeys);
      if (has(before, "their") && !stored.verified) expect(made.losesText).toBe(true);
      losses += Number(made.losesText);
      written = ownPartOfEdit("gua", written, stored.content, made.gua, made.added);
      stored = { content: made.gua, verified: true };
    }
  }
  expect(losses).toBeGreaterThan(50);
});

test("text that announce or an edit only carried along is not signed by the next key", async () => {
  const { name, identity } = await server.provision();
  const [heir, pins, saved, warnings] = [Identity.generate(), new Map(), [], []];
  const client = server.client({ pins });
  const options = { server: server.url, pins, onWarning: (warning) => warnings.push(warning) };
  const sshDir = tempDir();
  writeFileSync(join(sshDir, "ssh_host_ed25519_key.pub"), ED25519);
  await client.put(name, "gua", "::1\nmine\n", identity);
  await server.client().put(name, "gua", `::1\nmine\ntheirs\nssh-host-key ${RSA}\n`, identity);
  await announce(name, identity, { ...options, sshDir });
  expect(warnings.at(-1)).toContain("another device may be announcing this name");
  await client.edit(name, "gua", ({ content }) => content, identity);
  await server.client().rotate(name, identity, heir);

  const keep = ({ content }) => content;
  await expect(client.edit(name, "gua", keep, heir)).rejects.toThrow("not written here");
  await expect(announce(name, heir, options)).rejects.toThrow("give onUnprovenText");
  await announce(name, heir, { ...options, onUnprovenText: (gua) => void saved.push(text(gua)) });
  expect(saved).toEqual([`::1\nmine\ntheirs\nssh-host-key ${ED25519}\n`]);
  const own = `::1\nmine\nssh-host-key ${ED25519}\n`;
  expect(text((await client.get(name, "gua")).content)).toBe(own);

  const next = Identity.generate();
  await client.rotate(name, heir, next);
  await client.edit(name, "gua", ({ content }) => content, next);
});
