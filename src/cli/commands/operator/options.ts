import { InvalidArgumentError, Option } from "commander";
import { integer, SettingError } from "../../../service/setting-values.js";
import {
  type DatabaseSettings,
  SETTING_RULES,
  type SettingRule,
  type Settings,
} from "../../../service/settings.js";
import { defaultDataDir } from "../../home/folders.js";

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

export function countOption(
  flags: string,
  description: string,
  usual: number,
  most: number,
): Option {
  return new Option(flags, description)
    .default(usual)
    .argParser((text) => asArgument(integer(1, most), text));
}

export function signedZoneOption(): Option {
  return setting("--dns-zone <zone>", "the zone (default: the one that was last served)");
}

export function serverOptions(): Option[] {
  return [
    setting("--host <addresses>", 'where to listen; "::" is everywhere (default: loopback)'),
    setting("--port <port>", "the port for HTTP and gRPC").default(8080),
    ...databaseOptions(),
    setting("--tls-cert <path>", "serve TLS with this PEM certificate chain"),
    setting("--tls-key <path>", "the certificate's PEM key"),
    setting("--trusted-proxies <ranges>", "CIDR ranges whose X-Forwarded-For counts"),
    setting(
      "--rate-limit <on|off>",
      "off lifts the limits for one address and for one name",
    ).default("on"),
    setting("--storage-per-address <bytes>", "what one may add in a day, or off (default: 700k)"),
    setting("--storage-per-name <bytes>", "the same for one name (default: 35k)"),
    setting("--storage-exempt <ranges>", "CIDR ranges whose writes count against neither"),
    setting("--invite-token <token>", "whoever presents this provisions without the CAPTCHA"),
    setting("--invite-only <on|off>", "provision only with an invite token").default("off"),
    setting("--captcha <provider>", "altcha, turnstile or hcaptcha").default("altcha"),
    setting("--captcha-cost <attempts>", "ALTCHA's average work").default(500),
    setting("--captcha-site-key <key>", "for turnstile and hcaptcha"),
    setting("--captcha-secret <secret>", "for turnstile and hcaptcha"),
    setting("--captcha-hostnames <hosts>", "take only tokens solved on these hosts (default: any)"),
    setting("--captcha-verify-url <url>", "replaces the provider's siteverify URL"),
    setting("--dns-zone <zone>", "answer DNS for this zone (default: no DNS)"),
    setting("--dns-host <addresses>", "where to listen for DNS (default: as --host)"),
    setting("--dns-port <port>", "the port for DNS").default(53),
    setting("--dns-name-servers <hosts>", "the zone's NS records (default: this machine)"),
    setting("--dnssec <on|off>", "sign the zone's answers").default("off"),
    setting("--witness-policy <path>", "a policy file with the log's witnesses (default: none)"),
    setting("--public-url <url>", "this server's URL, for the relay and /log/policy"),
    setting("--relay <on|off>", "let devices meet here, and carry their streams").default("on"),
    setting("--relay-origins <urls>", "this server's other URLs, beside --public-url"),
    setting("--relay-streams <count>", "relayed streams at once, or off (default: 2000)"),
    setting("--relay-streams-per-name <count>", "the same for one name (default: 100)"),
    setting("--relay-bytes-per-second <n>", "relayed bytes, or off (default: 125M)"),
    setting("--relay-bytes-per-second-per-name <n>", "the same for one name (default: 50M)"),
    setting(
      "--relay-inner-host <address>",
      "where other servers reach this one (default: loopback)",
    ),
    setting("--relay-inner-port <port>", "the port for that (default: a free one)"),
    setting("--metrics-host <addresses>", "where to listen for metrics (default: loopback)"),
    setting("--metrics-port <port>", "serve Prometheus metrics here (default: none)"),
    setting("--log-level <level>", "debug adds a line for each request").default("info"),
  ];
}

/** A flag and the DENSYS_ variable of the same name. */
function setting(flags: string, description: string): Option {
  const option = new Option(flags, description);
  option.env(`DENSYS_${option.name().replaceAll("-", "_").toUpperCase()}`);
  const rule = SETTING_RULES[option.attributeName() as keyof Settings];
  return option.argParser((text) => asArgument(rule, text));
}

/** Commander names the flag or variable only in front of an error of its own. */
function asArgument(parse: SettingRule, text: string): unknown {
  try {
    return parse(text);
  } catch (error) {
    throw error instanceof SettingError ? new InvalidArgumentError(error.message) : error;
  }
}
