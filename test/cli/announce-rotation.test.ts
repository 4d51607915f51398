import { expect, onTestFinished, test } from "vitest";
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
