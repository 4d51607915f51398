import { createServer } from "node:http";
import { text as readText } from "node:stream/consumers";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import {
  Identity,
  CheckNameResponse_Status as Status,
  solveAltcha,
} from "../../src/client/index.js";
import { jsonFixture, unhex } from "../support/files.js";
import { reasonOf } from "../support/interfaces.js";
import { failureOf, INVITE, launch, uniqueName, useServer } from "../support/server.js";

const server = useServer();
const { key } = Identity.generate().publicKey;

const attempt = (on, request) =>
  on.rpc.provision({ name: uniqueName(), key, ...request }).then(() => "OK", reasonOf);
const solve = async (on) => solveAltcha((await on.rpc.getChallenge({})).captcha.value);

async function sibling() {
  const other = await launch({ databaseUrl: server.databaseUrl });
  onTestFinished(() => other.stop());
  return other;
}

describe("the right to provision", () => {
  test("is a solved challenge or the invite token", async () => {
    expect(await attempt(server, {})).toBe("CAPTCHA_FAILED");
    expect(await attempt(server, { inviteToken: "guess" })).toBe("BAD_INVITE");
    expect(await attempt(server, { inviteToken: INVITE })).toBe("OK");
    expect(await attempt(server, { captcha: await solve(server) })).toBe("OK");
  });

  test("is not an altered or malformed answer", async () => {
    const good = atob(await solve(server));
    const answers = [
      good.replace(/"derivedKey":"(.)/, (_, c) => `"derivedKey":"${c === "0" ? 1 : 0}`),
      good.replace(/"expiresAt":\d/, '"expiresAt":9'),
      good.replace(/"nonce":"/, '"nonce":"00'),
      good.replace(/"signature":"\w+"/, '"signature":5'),
      ...["null", "{}", '{"challenge":{"parameters":{"expiresAt":1e99}}}', "\xff"],
    ];
    for (const answer of answers)
      expect(await attempt(server, { captcha: btoa(answer) }), answer).toBe("CAPTCHA_FAILED");
  });

  test("lasts for one name, on any server of the database, and survives a refused name", async () => {
    const captcha = await solve(server);
    const { name } = await server.provision();
    const other = await sibling();
    expect(await attempt(other, { captcha, name })).toBe("NAME_TAKEN");
    expect(await attempt(other, { captcha, name: ".." })).toBe("INVALID_NAME");
    expect(await attempt(other, { captcha, key: key.subarray(1) })).toBe("INVALID_KEY");
    const outcomes = await Promise.all(
      [server, other, server, other].map((on) => attempt(on, { captcha })),
    );
    expect(outcomes.sort()).toEqual(["CAPTCHA_FAILED", "CAPTCHA_FAILED", "CAPTCHA_FAILED", "OK"]);
    await other.phonebook.sweep();
    expect(await attempt(await sibling(), { captcha })).toBe("CAPTCHA_FAILED");
  });

  test("expires after ten minutes", async () => {
    const [captcha, later] = [await solve(server), await sibling()];
    later.clock.offset = 601_000;
    expect(
      (await failureOf(later.rpc.provision({ name: uniqueName(), key, captcha }))).message,
    ).toMatch(/expired/);
  });

  test("is never a token when the operator has set none", async () => {
    const closed = await launch({ inviteToken: undefined });
    onTestFinished(() => closed.stop());
    expect(await attempt(closed, { inviteToken: "undefined" })).toBe("BAD_INVITE");
  });
});

test("a weak key is refused", async () => {
  for (const { publicKey } of jsonFixture("ed25519-edge.json").filter(({ cls }) =>
    /(order|canonical) A/.test(cls),
  )) {
    expect(await attempt(server, { key: unhex(publicKey), inviteToken: INVITE })).toBe(
      "INVALID_KEY",
    );
  }
});

describe("the name check", () => {
  const check = (name) => server.rpc.checkName({ name });
  beforeAll(async () => {
    for (const name of ["alice", "modem", "BOB", "рое", "foo"]) await server.provision(name);
  });

  test.each([
    ["carol", "FREE", "OK", /^$/],
    [" ALICE ", "TAKEN", "NAME_TAKEN", /is taken/],
    ["a\u202eb", "INVALID", "INVALID_NAME", /bidi/],
    ["аlice", "LOOK_ALIKE", "LOOK_ALIKE", /looks like the existing name "alice"/],
    ["Аlice", "LOOK_ALIKE", "LOOK_ALIKE", /"alice"/],
    ["ВОВ", "LOOK_ALIKE", "LOOK_ALIKE", /"BOB"/],
    ["poe", "LOOK_ALIKE", "LOOK_ALIKE", /"рое"/],
    ["ſoo", "LOOK_ALIKE", "LOOK_ALIKE", /"foo"/],
  ])("says %s is %s, and Provision agrees", async (name, status, outcome, reason) => {
    expect(await check(name)).toMatchObject({
      status: Status[status],
      reason: expect.stringMatching(reason),
    });
    expect(await attempt(server, { name, inviteToken: INVITE })).toBe(outcome);
  });

  test("only warns about two ASCII names", async () => {
    const warning = expect.stringMatching(/"modern" looks like the existing name "modem"/);
    expect(await check("modern")).toMatchObject({ status: Status.FREE, warning });
    expect(await server.rpc.provision({ name: "modern", key, inviteToken: INVITE })).toMatchObject({
      warning,
    });
  });

  test("the spelling is kept for display", async () => {
    expect((await server.rpc.getRecord({ name: "bob" })).record).toMatchObject({
      name: "bob",
      displayName: "BOB",
      revision: 1n,
    });
  });
});

test("of racing provisions of one name or of look-alikes, one wins", async () => {
  const other = await sibling();
  for (let round = 0; round < 10; round++) {
    const names = ["race", "RACE", "rаce", "raсe", "racе", "race"].map((name) => `${name}${round}`);
    const outcomes = await Promise.all(
      names.map((name, i) => attempt(i % 2 ? server : other, { name, inviteToken: INVITE })),
    );
    expect(outcomes.filter((outcome) => !/NAME_TAKEN|LOOK_ALIKE/.test(outcome))).toEqual(["OK"]);
  }
});

describe.each(["turnstile", "hcaptcha"])("%s, against a local stand-in", (captcha) => {
  const asked = [];
  const ANSWERS = {
    good: [200, '{"success":true}'],
    again: [200, '{"success":true}'],
    wrong: [200, '{"success":false,"error-codes":["invalid-input-response"]}'],
    secret: [400, '{"success":false,"error-codes":["invalid-input-secret"]}'],
    text: [200, '{"success":"true"}'],
    page: [200, "<html>"],
    outage: [500, '{"success":true}'],
  };
  const standIn = createServer(async (request, response) => {
    const form = Object.fromEntries(new URLSearchParams(await readText(request)));
    asked.push({ method: request.method, ...form });
    const [status, body] = ANSWERS[form.response] ?? [];
    if (status) response.writeHead(status).end(body);
    else request.socket.destroy();
  });
  const hosted = useServer(async () => {
    await new Promise((listening) => standIn.listen(0, "127.0.0.1", listening));
    return {
      captcha,
      captchaSiteKey: "site",
      captchaSecret: "shh",
      captchaVerifyUrl: `http://127.0.0.1:${standIn.address().port}`,
    };
  });
  afterAll(() => standIn.close());

  test("sends the documented form, and takes a token once", async () => {
    expect((await hosted.rpc.getChallenge({})).captcha).toEqual({
      case: `${captcha}SiteKey`,
      value: "site",
    });
    const { name } = await hosted.provision();
    expect(await attempt(hosted, { name, captcha: "good" })).toBe("NAME_TAKEN");
    expect(await attempt(hosted, { captcha: "good" })).toBe("OK");
    expect(asked).toEqual([
      {
        method: "POST",
        secret: "shh",
        response: "good",
        remoteip: "::1",
        ...(captcha === "hcaptcha" && { sitekey: "site" }),
      },
    ]);
    expect(await attempt(hosted, { captcha: "good" })).toBe("CAPTCHA_FAILED");
  });

  test("fails closed", async () => {
    expect(await attempt(hosted, { captcha: "wrong" })).toBe("CAPTCHA_FAILED");
    for (const token of ["secret", "text", "page", "outage", "hang up"]) {
      expect(await attempt(hosted, { captcha: token }), token).toBe("UNAVAILABLE");
    }
  });

  test("the library hands over to the browser and waits for the name", async () => {
    const [name, identity] = [uniqueName(), Identity.generate()];
    await expect(hosted.client().provision(name, identity)).rejects.toThrow(
      /needs a person; open http/,
    );
    const onBrowserNeeded = (url) => {
      const query = new URL(url).searchParams;
      attempt(hosted, { name: query.get("name"), key: unhex(query.get("key")), captcha: "again" });
    };
    const { files } = await hosted.client().provision(name, identity, { onBrowserNeeded });
    expect(files.key).toEqual({ content: identity.keyFile, verified: true });
  });
});
