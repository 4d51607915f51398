import { InvalidArgumentError, Option } from "commander";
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
  SettingError,
  zone,
} from "../../service/setting-values.js";
import type { DatabaseSettings } from "../../service/settings.js";
import { defaultDataDir } from "../folders.js";

export function databaseOptions(): Option[] {
  return [
    setting("--database-url <url>", "a Postgres URL (default: the embedded Postgres)").env(
      "DATABASE_URL",
    ),
    setting(
      "--data-dir <path>",
      "where the embedded Postgres keeps its data (default: densys/server in the user's data folder)",
    ),
  ];
}

/** The default is looked for only when it is needed, since there may be no home folder. */
export function withDataDir<T extends Partial<DatabaseSettings>>(given: T): T & DatabaseSettings {
  return { ...given, dataDir: given.dataDir ?? (given.databaseUrl ? "" : defaultDataDir()) };
}

export function signedZoneOption(): Option {
  return setting("--dns-zone <zone>", "the zone (default: the one that was last served)", zone);
}

export function serverOptions(): Option[] {
  return [
    setting("--host <addresses>", 'where to listen; "::" is everywhere (default: loopback)', hosts),
    setting("--port <port>", "the port for HTTP and gRPC", port).default(8080),
    ...databaseOptions(),
    setting("--tls-cert <path>", "serve TLS with this PEM certificate chain"),
    setting("--tls-key <path>", "the certificate's PEM key"),
    setting(
      "--trusted-proxies <ranges>",
      "CIDR ranges whose X-Forwarded-For counts",
      listOf(range),
    ),
    setting("--rate-limit <on|off>", "limits for each address", oneOf("on", "off")).default("on"),
    setting("--invite-token <token>", "whoever presents this provisions without the CAPTCHA"),
    setting(
      "--captcha <provider>",
      "altcha, turnstile or hcaptcha",
      oneOf("altcha", "turnstile", "hcaptcha"),
    ).default("altcha"),
    setting("--captcha-cost <attempts>", "ALTCHA's average work", integer(1, 100_000)).default(500),
    setting("--captcha-site-key <key>", "for turnstile and hcaptcha"),
    setting("--captcha-secret <secret>", "for turnstile and hcaptcha"),
    setting(
      "--captcha-hostnames <hosts>",
      "take only tokens solved on these hosts (default: any)",
      listOf(domain),
    ),
    setting("--captcha-verify-url <url>", "replaces the provider's siteverify URL", httpUrl),
    setting("--dns-zone <zone>", "answer DNS for this zone (default: no DNS)", zone),
    setting("--dns-host <addresses>", "where to listen for DNS (default: as --host)", hosts),
    setting("--dns-port <port>", "the port for DNS", port).default(53),
    setting(
      "--dns-name-servers <hosts>",
      "the zone's NS records (default: this machine)",
      listOf(domain),
    ),
    setting("--dnssec <on|off>", "sign the zone's answers", oneOf("on", "off")).default("off"),
    setting("--witness-policy <path>", "a policy file with the log's witnesses (default: none)"),
    setting("--public-url <url>", "this server's URL, for /log/policy to name", publicUrl),
    setting("--metrics-host <addresses>", "where to listen for metrics (default: loopback)", hosts),
    setting("--metrics-port <port>", "serve Prometheus metrics here (default: none)", port),
    setting(
      "--log-level <level>",
      "debug adds a line for each request",
      oneOf("debug", "info", "warn", "error", "silent"),
    ).default("info"),
  ];
}

/** A flag and the DENSYS_ variable of the same name. */
function setting(flags: string, description: string, parse?: (text: string) => unknown): Option {
  const option = new Option(flags, description);
  option.env(`DENSYS_${option.name().replaceAll("-", "_").toUpperCase()}`);
  return parse ? option.argParser((text) => asArgument(parse, text.trim())) : option;
}

/** Commander names the flag or variable only in front of an error of its own. */
function asArgument(parse: (text: string) => unknown, text: string): unknown {
  try {
    return parse(text);
  } catch (error) {
    throw error instanceof SettingError ? new InvalidArgumentError(error.message) : error;
  }
}
