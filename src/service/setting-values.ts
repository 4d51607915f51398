// From the text of a flag or variable to a setting's value.

import { isIP } from "node:net";
import { domainToASCII } from "node:url";
import ipaddr from "ipaddr.js";
import { isHostSyntax, MAX_ZONE_LENGTH } from "../protocol/names/host-name.js";

/** A setting is wrong. The message says what to give instead. */
export class SettingError extends Error {}

function expect(condition: boolean, advice: string): asserts condition {
  if (!condition) throw new SettingError(advice);
}

export function integer(least: number, most: number): (text: string) => number {
  return (text) => {
    const value = Number(text);
    expect(
      /^\d+$/.test(text) && value >= least && value <= most,
      `Give a whole number from ${least} to ${most}.`,
    );
    return value;
  };
}

export function oneOf(...choices: string[]): (text: string) => string {
  return (text) => {
    expect(choices.includes(text.toLowerCase()), `Give one of: ${choices.join(", ")}.`);
    return text.toLowerCase();
  };
}

export function listOf(parse: (item: string) => string): (text: string) => string[] {
  return (text) => {
    const items = text.split(/[\s,]+/).filter(Boolean);
    expect(items.length > 0, "Give one or more, separated by commas.");
    return items.map(parse);
  };
}

export const port = integer(0, 65_535);
export const hosts = listOf((host) => host.replace(/^\[(.*)\]$/, "$1"));

export function range(text: string): string {
  const [address = "", length] = text.split("/");
  const isAddress = ipaddr.IPv4.isValidFourPartDecimal(address) || ipaddr.IPv6.isValid(address);
  expect(
    isAddress && (length === undefined || ipaddr.isValidCIDR(text)),
    "Give CIDR ranges, such as 10.0.0.0/8,::1/128.",
  );
  expect(Number(length) !== 0, "That range holds every address; give narrower ones.");
  return text;
}

export function proxyRange(text: string): string {
  expect(
    !/\/0+$/.test(text),
    "Trusting everyone would let anyone publish any address; list the proxies.",
  );
  return range(text);
}

export function domain(text: string): string {
  const name = domainToASCII(text.replace(/\.$/, ""));
  expect(
    isHostSyntax(name) && name.length <= 253,
    "Give a domain name, such as names.example.org.",
  );
  return name;
}

export function zone(text: string): string {
  const name = domain(text);
  expect(name.length <= MAX_ZONE_LENGTH, `Give a zone of at most ${MAX_ZONE_LENGTH} characters.`);
  return name;
}

export function httpUrl(text: string): string {
  expect(/^https?:\/\//.test(text) && URL.canParse(text), "Give an http or https URL.");
  return text;
}

/** A URL that is shown to everyone, and that paths are added to. */
export function publicUrl(text: string): string {
  const { username, password, href } = new URL(httpUrl(text));
  expect(!username && !password && !/[?#]/.test(href), "Give a URL without a password or a query.");
  return href;
}

export function origin(text: string): string {
  return new URL(publicUrl(text)).origin;
}

/** One address or host name of this machine, which others are told to dial. */
export function ownHost(text: string): string {
  const host = text.replace(/^\[(.*)\]$/, "$1");
  if (!isIP(host)) return domain(host);
  expect(
    ipaddr.parse(host).range() !== "unspecified",
    "Give the one address at which the other servers reach this machine.",
  );
  return host;
}

const MULTIPLES: Record<string, number> = { "": 1, k: 1e3, m: 1e6, g: 1e9 };

/** 0 stands for no limit. */
export function limit(text: string): number {
  if (text.toLowerCase() === "off") return 0;
  const [, digits, multiple = ""] = /^(\d{1,12})([kmg]?)$/.exec(text.toLowerCase()) ?? [];
  expect(digits !== undefined, "Give a whole number, which may end in k, M or G, or off.");
  return Number(digits) * (MULTIPLES[multiple] as number);
}
