import {
  domain,
  hosts,
  httpUrl,
  integer,
  listOf,
  oneOf,
  port,
  publicUrl,
  range,
  zone,
} from "./setting-values.js";
import type { Settings } from "./settings.js";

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
  trustedProxies: listOf(range),
  rateLimit: trimmed(oneOf("on", "off")),
  inviteToken: verbatim,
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
  metricsHost: hosts,
  metricsPort: trimmed(port),
  logLevel: trimmed(oneOf("debug", "info", "warn", "error", "silent")),
};
