import { describe, expect, test } from "vitest";
import { proxyFor } from "../../src/peer/net/proxy.js";
import { bestSource, chooseSource } from "../../src/peer/net/source-address.js";

test.each([
  ["a global address for a global server", "2001:db8::1", ["fd00:2::10 temporary", "2a00:2::10"]],
  ["a local address for a local server", "fd00:9::1", ["2a00:2::10 temporary", "fd00:2::10"]],
  ["a native address to 6to4", "2001:db8::1", ["2002:1::1", "2a00:2::10"]],
  ["a global address to a site-local one", "fd00::1", ["fec0::1", "2a00:2::10"]],
  ["one that is not deprecated", "2001:db8::1", ["2001:db8::2 deprecated", "2a00:2::10"]],
  ["a temporary one", "2001:db8::1", ["2001:db8::2", "2a00:2::10 temporary"]],
  ["the longest shared prefix", "2001:db8::1", ["2a00:2::10", "2001:db8:7::2"]],
])("the choice of a source prefers %s", (_, destination, lines) => {
  const candidates = lines
    .map((line) => line.split(" "))
    .map(([address, flag]) => ({
      address,
      temporary: flag === "temporary",
      deprecated: flag === "deprecated",
    }));
  for (const order of [candidates, candidates.toReversed()])
    expect(bestSource(order, destination)).toBe(candidates[1].address);
});

test.each(["::1", "fe80::1"])("a choice of %s is blamed, and not the device", (address) =>
  expect(chooseSource("2001:db8::1", { address })).rejects.toThrow(
    `${address} is a loopback or link-local address`,
  ),
);

describe("the proxy variables", () => {
  const origin = (url, env) => proxyFor(new URL(url), env)?.origin;

  test.each([
    ["https://a.example", { HTTPS_PROXY: "p:1", https_proxy: "q:2" }, "http://q:2"],
    ["https://a.example", { HTTPS_PROXY: "https://p:1/", https_proxy: "" }, "https://p:1"],
    ["https://a.example", { HTTP_PROXY: "p:1" }, undefined],
    ["http://a.example", { HTTP_PROXY: "p:1", HTTPS_PROXY: "q:2" }, "http://p:1"],
    ["https://a.example", { ALL_PROXY: "http://p:1" }, "http://p:1"],
    ["https://a.example", { ALL_PROXY: "socks5://p:1" }, undefined],
  ])("send %s with %j to %s", (url, env, expected) => expect(origin(url, env)).toBe(expected));

  test.each([
    ["localhost:8080", "", true],
    ["127.0.0.2", "", true],
    ["[::1]", "", true],
    ["a.example", "", false],
    ["a.example", "*", true],
    ["a.example", "b.example, A.Example", true],
    ["x.a.example", ".a.example", true],
    ["x.a.example", "*.a.example", true],
    ["xa.example", "a.example", false],
    ["a.example", "a.example:443", true],
    ["a.example", "a.example:8443", false],
    ["10.1.2.3", "10.0.0.0/8", true],
    ["11.1.2.3", "10.0.0.0/8,2.3,::/0,1/99", false],
    ["[2001:db8::1]", "2001:DB8:0::1", true],
    ["[2001:db8::1]:8", "[2001:db8::1]:8", true],
    ["[2001:db8::1]", "2001:db8::/32", true],
  ])("for %s with NO_PROXY=%s go direct: %s", (host, NO_PROXY, isDirect) => {
    expect(!origin(`https://${host}`, { HTTPS_PROXY: "p:1", NO_PROXY })).toBe(isDirect);
  });

  test.each(["socks5://me:secret@p", "http://me:secret/@p", "http://secret:1#x@p", "secret:x"])(
    "refuse %s without showing it",
    (HTTPS_PROXY) =>
      expect(() => origin("https://a.example", { HTTPS_PROXY })).toThrow(
        /^HTTPS_PROXY is not(?!.*secret)/,
      ),
  );
});
