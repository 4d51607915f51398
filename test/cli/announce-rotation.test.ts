// @module-tag slow
import { readFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { concat, text } from "../support/files.js";
import { eventually, person } from "../support/processes.js";
import { INVITE, useServer } from "../support/server.js";

const server = useServer();

test("a running announce signs the address again after a rotation", async () => {
  const desk = person(server, { env: { DENSYS_INVITE_TOKEN: INVITE } });
  await desk(["provision", "desk"]);
  const announcing = desk.start(["announce", "desk", "--watch"]);
  onTestFinished(() => announcing.stop());
  await eventually(() => expect(announcing.stdout).toContain("is now at ::1"));

  await desk(["rotate", "desk"]);
  await eventually(async () =>
    expect((await server.client().get("desk", "gua")).verified).toBe(true),
  );
});

test("a rotation and an announce sign nothing that a thief added, and save it", async () => {
  const [owner, thief] = [person(server, { env: { DENSYS_INVITE_TOKEN: INVITE } }), person(server)];
  const published = async (file) => (await server.client().get("nas", file)).content;
  await owner(["provision", "nas"]);
  await owner(["put", "nas", "gua"], "::1\nport 631\n");
  await thief(["import", "nas"], (await owner(["export", "nas"])).stdout);
  const blob = concat([0, 0, 0, 11], "ssh-ed25519", Buffer.alloc(36, 7)).toString("base64");
  const forged = `::1\nport 631\nssh-host-key ssh-ed25519 ${blob}\n`;
  await thief(["put", "nas", "gua"], forged);
  await thief(["put", "nas", "key"], concat(await published("key"), "tail"));
  await owner(["resolve", "nas"]);

  const savedBy = ({ stderr }) => readFileSync(/densys put nas \w+ (\S+)/.exec(stderr)[1]);
  const savedKeyFile = savedBy(await owner(["rotate", "nas"]));
  expect(savedKeyFile).toEqual(concat(await published("key"), "tail"));
  expect(text(savedBy(await owner(["announce", "nas"])))).toBe(forged);
  expect(text(await published("gua"))).toBe("::1\nport 631\n");

  await owner(["put", "nas", "key"], savedKeyFile);
  await owner(["rotate", "nas"]);
  expect(text((await published("key")).subarray(64))).toBe("tail");
});
