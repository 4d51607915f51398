import { BlockList, isIP } from "node:net";
import { expect, test } from "vitest";
import {
  candidatesOf,
  dialsTo,
  MAX_LISTENING,
  parseCandidates,
  shareFamily,
} from "../../src/peer/direct/candidates.js";
import { randomFrom, SEED } from "../support/random.js";

// These are pure functions: nothing here is dialled.

const at = (address, port = 40_000) => ({ address, port });
const HOME = {
  own: ["127.0.0.1", "::1", "192.168.1.5", "169.254.3.3", "2001:db8:1::5"],
  local: at("192.168.1.5"),
  seenAs: at("::ffff:203.0.113.9", 50_000),
};

test("an end offers what others could reach, and dials from the port that the server saw", () => {
  expect(candidatesOf(HOME, 7000)).toEqual({
    listening: ["203.0.113.9", "192.168.1.5", "2001:db8:1::5"].map((address) => at(address, 7000)),
    dialling: [at("203.0.113.9", 50_000), at("2001:db8:1::5")],
  });
  const theirs = {
    listening: [at("192.168.1.6")],
    dialling: [at("2001:db8:2::6"), at("198.51.100.1")],
  };
  expect(dialsTo(theirs, HOME)).toEqual([
    { to: at("192.168.1.6") },
    { to: at("198.51.100.1"), from: HOME.local },
    { to: at("2001:db8:2::6"), from: at("2001:db8:1::5") },
  ]);
  const behindNginx = { ...HOME, seenAs: at("203.0.113.9", 0) };
  expect(candidatesOf(behindNginx, 7000).dialling[0]).toEqual(at("203.0.113.9"));
  expect(candidatesOf({ ...HOME, local: undefined }, 7000).dialling).toEqual([]);
  const only = (address) => ({ listening: [at(address)], dialling: [] });
  expect(shareFamily(only("192.0.2.1"), only("2001:db8::1"))).toBe(false);
  expect(shareFamily(only("192.0.2.1"), theirs)).toBe(true);
});

test("no candidates make an end dial itself, its link or a metadata service", () => {
  const { below, bytes, pick } = randomFrom(SEED);
  const [loopback, never] = [
    "127.0.0.0/8 ::1/128",
    `0.0.0.0/8 169.254.0.0/16 224.0.0.0/3 100.100.100.200/32 168.63.129.16/32 192.168.1.5/32 ::/128
     fe80::/10 ff00::/8 64:ff9b::/32 2002::/16 fd00:ec2::254/128 2001:db8:1::5/128`,
  ].map((networks) => {
    const list = new BlockList();
    for (const [address, bits] of networks.split(/\s+/).map((network) => network.split("/")))
      list.addSubnet(address, Number(bits), `ipv${isIP(address)}`);
    return list;
  });
  const v4 = () =>
    pick([
      bytes(4).join("."),
      `${pick(["127.0", "0.0", "169.254", "224.0"])}.${bytes(2).join(".")}`,
      pick(["100.100.100.200", "168.63.129.16", "192.168.1.5", "0.0.0.0", "255.255.255.255"]),
    ]);
  const inHex = (address) =>
    Buffer.from(address.split(".").map(Number)).toString("hex").replace(/..../, "$&:");
  const address = () =>
    pick([
      v4(),
      `${pick(["::ffff:", "::FFFF:", "0:0:0:0:0:ffff:", "::", "64:ff9b::"])}${pick([v4(), inHex(v4())])}`,
      `2002:${inHex(v4())}::1`,
      bytes(16).toString("hex").match(/..../g).join(":"),
      pick(["::", "::1", "0::0001", "fe80::1", "fe80::1%lo", "FD00:EC2::254", "2001:DB8:1:0::5"]),
      pick(["localhost", "127.1", "0x7f.0.0.1", "2130706433", "", null, 7, ["127.0.0.1"], {}]),
    ]);
  const endpoint = () =>
    below(20) ? at(address(), pick([40_000, 40_000, 22, 0, -1, 1e5, 2000.5, "2000"])) : null;
  const list = () =>
    below(20) ? Array.from({ length: below(14) }, endpoint) : pick([null, "x", {}]);
  const [wrong, counts] = [[], { outside: 0, loopback: 0 }];
  for (let round = 0; round < 1500; round++) {
    const local = pick([HOME.local, at("::1"), undefined]);
    const place = { ...HOME, local, seenAs: pick([HOME.seenAs, at("127.0.0.1"), at("::1")]) };
    const dials = dialsTo(parseCandidates({ listening: list(), dialling: list() }), place);
    if (dials.length > MAX_LISTENING + 2) wrong.push(dials);
    for (const { to } of dials) {
      const isOn = (blocked) => blocked.check(to.address, `ipv${isIP(to.address)}`);
      const isPort = Number.isInteger(to.port) && to.port >= 1024 && to.port < 2 ** 16;
      if (!isPort || isOn(never) || (isOn(loopback) && local?.address !== "::1")) wrong.push(to);
      counts[isOn(loopback) ? "loopback" : "outside"]++;
    }
  }
  expect(wrong).toEqual([]);
  expect(Math.min(counts.outside, counts.loopback)).toBeGreaterThan(5);
  const many = Array.from({ length: 999 }, (_, index) => at("192.0.2.1", 2000 + index));
  expect(dialsTo(parseCandidates({ listening: many, dialling: many }), HOME)).toHaveLength(9);
});
