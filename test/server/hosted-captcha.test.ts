import { randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { hostedCaptcha } from "../../src/phonebook/captcha/hosted.js";
import { failureOf, launch } from "../support/server.js";

let answer;
const standIn = createServer((_request, response) =>
  response.writeHead(answer.status ?? 200).end(JSON.stringify(answer)),
);
const verifyUrl = () => `http://127.0.0.1:${standIn.address().port}`;
beforeAll(() => new Promise((listening) => standIn.listen(0, "127.0.0.1", listening)));
afterAll(() => standIn.close());

const HOSTS = ["a.test", "xn--bcher-kva.test"];
const yes = (more) => ({ success: true, ...more });
const no = (...codes) => ({ success: false, "error-codes": codes });

test.each([
  [yes(), undefined, "ok"],
  [yes({ action: "", hostname: "b.test" }), undefined, "ok"],
  [yes({ action: "provision" }), undefined, "ok"],
  [yes({ action: "login" }), undefined, "captcha_failed"],
  [yes({ hostname: "A.Test." }), HOSTS, "ok"],
  [yes({ hostname: "bücher.test" }), HOSTS, "ok"],
  [yes({ hostname: "sub.a.test" }), HOSTS, "captcha_failed"],
  [yes(), HOSTS, "captcha_failed"],
  [yes({ hostname: "not-provided" }), HOSTS, "unavailable"],
  [no(), undefined, "captcha_failed"],
  [no("timeout-or-duplicate"), undefined, "captcha_failed"],
  [{ ...no("invalid-input-response"), status: 400 }, undefined, "captcha_failed"],
  [{ ...no(), status: 429 }, undefined, "unavailable"],
  [no("invalid-input-response", "invalid-widget-id"), undefined, "unavailable"],
  [no("not-using-dummy-passcode"), undefined, "unavailable"],
  [no("bad-request"), undefined, "unavailable"],
])("the verdict %j with the host names %j is %s", async (verdict, hostnames, expected) => {
  answer = verdict;
  const options = { siteKey: "site", secret: "shh", verifyUrl: verifyUrl(), hostnames };
  const outcome = await hostedCaptcha({ provider: "turnstile", ...options })
    .verify("token", "::1", new Date())
    .then(
      () => "ok",
      (error) => error.reason,
    );
  expect(outcome).toBe(expected);
});

test("a server keeps to its host names, and logs a bad site key as the operator's fault", async () => {
  const server = await launch({
    captcha: "hcaptcha",
    captchaSiteKey: "site",
    captchaSecret: "hunter2",
    captchaVerifyUrl: verifyUrl(),
    captchaHostnames: HOSTS,
  });
  onTestFinished(() => server.stop());
  const refusal = (verdict) => {
    answer = verdict;
    const client = server.client({ retries: 0 });
    return failureOf(client.provision("alice", Identity.generate(), { captcha: randomUUID() }));
  };
  expect((await refusal(yes({ hostname: "b.test" }))).message).toContain("another site");
  expect((await refusal(no("invalid-sitekey"))).reason).toBe("unavailable");
  expect(server.logs.join()).toContain("invalid-sitekey; check DENSYS_CAPTCHA_SITE_KEY");
  expect(server.logs.join()).not.toContain("hunter2");
});
