// The server's settings: their type, how each is read from text, and the checks across them.

import { hostname } from "node:os";
import { isHostSyntax } from "../protocol/names/host-name.js";
import {
  domain,
  hosts,
  httpUrl,
  integer,
  limit,
  listOf,
  oneOf,
  origin,
  ownHost,
  port,
  proxyRange,
  publicUrl,
  range,
  SettingError,
  zone,
} from "./setting-values.js";

export interface DatabaseSettings {
  databaseUrl?: string;
  dataDir: string;
}

/** The settings of `densys serve`. Hosts that are left out mean loopback. */
export interface Settings extends DatabaseSettings {
  host?: string[];
  port: number;
  tlsCert?: string;
  tlsKey?: string;
  trustedProxies?: string[];
  rateLimit: "on" | "off";
  storagePerAddress?: number | "off";
  storagePerName?: number | "off";
  storageExempt?: string[];
  inviteToken?: string;
  inviteOnly?: "on" | "off";
  captcha: "altcha" | "turnstile" | "hcaptcha";
  captchaCost: number;
  captchaSiteKey?: string;
  captchaSecret?: string;
  captchaHostnames?: string[];
  captchaVerifyUrl?: string;
  dnsZone?: string;
  dnsHost?: string[];
  dnsPort: number;
  dnsNameServers?: string[];
  dnssec?: "on" | "off";
  witnessPolicy?: string;
  publicUrl?: string;
  relay?: "on" | "off";
  relayOrigins?: string[];
  relayStreams?: number | "off";
  relayStreamsPerName?: number | "off";
  relayBytesPerSecond?: number | "off";
  relayBytesPerSecondPerName?: number | "off";
  relayInnerHost?: string;
  relayInnerPort?: number;
  metricsHost?: string[];
  metricsPort?: number;
  logLevel: string;
}

/** Takes a setting's text, and gives its value or throws a `SettingError`. */
export type SettingRule = (text: string) => unknown;

/** Paths and secrets are taken as they are, spaces included. */
const verbatim: SettingRule = (text) => text;
const trimmed =
  (parse: SettingRule): SettingRule =>
  (text) =>
    parse(text.trim());

/** How each setting is read, whether it comes as a flag, a variable or an option of `startServer`. */
export const SETTING_RULES: Record<keyof Settings, SettingRule> = {
  host: hosts,
  port: trimmed(port),
  databaseUrl: verbatim,
  dataDir: verbatim,
  tlsCert: verbatim,
  tlsKey: verbatim,
  trustedProxies: listOf(proxyRange),
  rateLimit: trimmed(oneOf("on", "off")),
  storagePerAddress: trimmed(limit),
  storagePerName: trimmed(limit),
  storageExempt: listOf(range),
  inviteToken: verbatim,
  inviteOnly: trimmed(oneOf("on", "off")),
  captcha: trimmed(oneOf("altcha", "turnstile", "hcaptcha")),
  captchaCost: trimmed(integer(1, 100_000)),
  captchaSiteKey: verbatim,
  captchaSecret: verbatim,
  captchaHostnames: listOf(domain),
  captchaVerifyUrl: trimmed(httpUrl),
  dnsZone: trimmed(zone),
  dnsHost: hosts,
  dnsPort: trimmed(port),
  dnsNameServers: listOf(domain),
  dnssec: trimmed(oneOf("on", "off")),
  witnessPolicy: verbatim,
  publicUrl: trimmed(publicUrl),
  relay: trimmed(oneOf("on", "off")),
  relayOrigins: listOf(origin),
  relayStreams: trimmed(limit),
  relayStreamsPerName: trimmed(limit),
  relayBytesPerSecond: trimmed(limit),
  relayBytesPerSecondPerName: trimmed(limit),
  relayInnerHost: trimmed(ownHost),
  relayInnerPort: trimmed(port),
  metricsHost: hosts,
  metricsPort: trimmed(port),
  logLevel: trimmed(oneOf("debug", "info", "warn", "error", "silent")),
};

/** What no single setting can check alone. Secrets are checked here too, to keep them out of messages. */
export function checkSettings(settings: Settings): void {
  const { tlsCert, tlsKey, captcha, captchaSiteKey, captchaSecret, dnsZone } = settings;
  if (Boolean(tlsCert) !== Boolean(tlsKey)) {
    throw new SettingError("TLS needs both DENSYS_TLS_CERT and DENSYS_TLS_KEY");
  }
  if (captcha !== "altcha" && !(captchaSiteKey && captchaSecret)) {
    throw new SettingError(`${captcha} needs DENSYS_CAPTCHA_SITE_KEY and DENSYS_CAPTCHA_SECRET`);
  }
  if (settings.dnssec === "on" && !dnsZone) {
    throw new SettingError("DENSYS_DNSSEC=on needs a zone to sign; set DENSYS_DNS_ZONE");
  }
  const inside =
    dnsZone && nameServersOf(settings).find((host) => `.${host}`.endsWith(`.${dnsZone}`));
  if (inside) {
    throw new SettingError(
      `the name server ${inside} is inside the zone, where anyone could provision it; set DENSYS_DNS_NAME_SERVERS to hosts outside`,
    );
  }
}

export function nameServersOf({ dnsNameServers }: Settings): string[] {
  const machine = hostname().toLowerCase();
  return dnsNameServers ?? [isHostSyntax(machine) ? machine : "localhost"];
}
