import { hostname } from "node:os";
import { domainToASCII } from "node:url";
import { InvalidArgumentError, Option } from "commander";
import ipaddr from "ipaddr.js";
import { isHostSyntax, MAX_ZONE_LENGTH } from "../../protocol/host-name.js";
import { UsageError } from "../failure.js";
import { DEFAULT_DATA_DIR } from "../folders.js";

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
  inviteToken?: string;
  captcha: "altcha" | "turnstile" | "hcaptcha";
  captchaCost: number;
  captchaSiteKey?: string;
  captchaSecret?: string;
  captchaVerifyUrl?: string;
  dnsZone?: string;
  dnsHost?: string[];
  dnsPort: number;
  dnsNameServers?: string[];
  metricsHost?: string[];
  metricsPort?: number;
  logLevel: string;
}

export function databaseOptions(): Option[] {
  return [
    setting("--database-url <url>", "a Postgres URL (default: the embedded Postgres)").env(
      "DATABASE_URL",
    ),
    setting("--data-dir <path>", "where the embedded Postgres keeps its data").default(
      DEFAULT_DATA_DIR,
    ),
  ];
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
    setting("--captcha-verify-url <url>", "replaces the provider's siteverify URL", httpUrl),
    setting("--dns-zone <zone>", "answer DNS for this zone (default: no DNS)", zone),
    setting("--dns-host <addresses>", "where to listen for DNS (default: as --host)", hosts),
    setting("--dns-port <port>", "the port for DNS", port).default(53),
    setting(
      "--dns-name-servers <hosts>",
      "the zone's NS records (default: this machine)",
      listOf(domain),
    ),
    setting("--metrics-host <addresses>", "where to listen for metrics (default: loopback)", hosts),
    setting("--metrics-port <port>", "serve Prometheus metrics here (default: none)", port),
    setting(
      "--log-level <level>",
      "debug adds a line for each request",
      oneOf("debug", "info", "warn", "error", "silent"),
    ).default("info"),
  ];
}

/** What no single setting can check alone. Secrets are checked here too, to keep them out of messages. */
export function checkSettings(settings: Settings): void {
  const { tlsCert, tlsKey, captcha, captchaSiteKey, captchaSecret, dnsZone } = settings;
  if (Boolean(tlsCert) !== Boolean(tlsKey)) {
    throw new UsageError("TLS needs both DENSYS_TLS_CERT and DENSYS_TLS_KEY");
  }
  if (captcha !== "altcha" && !(captchaSiteKey && captchaSecret)) {
    throw new UsageError(`${captcha} needs DENSYS_CAPTCHA_SITE_KEY and DENSYS_CAPTCHA_SECRET`);
  }
  const inside =
    dnsZone && nameServersOf(settings).find((host) => `.${host}`.endsWith(`.${dnsZone}`));
  if (inside) {
    throw new UsageError(
      `the name server ${inside} is inside the zone, where anyone could provision it; set DENSYS_DNS_NAME_SERVERS to hosts outside`,
    );
  }
}

export function nameServersOf({ dnsNameServers }: Settings): string[] {
  const machine = hostname().toLowerCase();
  return dnsNameServers ?? [isHostSyntax(machine) ? machine : "localhost"];
}

/** A flag and the DENSYS_ variable of the same name. */
function setting(flags: string, description: string, parse?: (text: string) => unknown): Option {
  const option = new Option(flags, description);
  option.env(`DENSYS_${option.name().replaceAll("-", "_").toUpperCase()}`);
  return parse ? option.argParser((text) => parse(text.trim())) : option;
}

function expect(condition: boolean, advice: string): asserts condition {
  if (!condition) throw new InvalidArgumentError(advice);
}

function integer(least: number, most: number): (text: string) => number {
  return (text) => {
    const value = Number(text);
    expect(
      /^\d+$/.test(text) && value >= least && value <= most,
      `Give a whole number from ${least} to ${most}.`,
    );
    return value;
  };
}

function oneOf(...choices: string[]): (text: string) => string {
  return (text) => {
    expect(choices.includes(text.toLowerCase()), `Give one of: ${choices.join(", ")}.`);
    return text.toLowerCase();
  };
}

function listOf(parse: (item: string) => string): (text: string) => string[] {
  return (text) => {
    const items = text.split(/[\s,]+/).filter(Boolean);
    expect(items.length > 0, "Give one or more, separated by commas.");
    return items.map(parse);
  };
}

const port = integer(0, 65_535);
const hosts = listOf((host) => host.replace(/^\[(.*)\]$/, "$1"));

function range(text: string): string {
  const [address = "", length] = text.split("/");
  const isAddress = ipaddr.IPv4.isValidFourPartDecimal(address) || ipaddr.IPv6.isValid(address);
  expect(
    isAddress && (length === undefined || ipaddr.isValidCIDR(text)),
    "Give CIDR ranges, such as 10.0.0.0/8,::1/128.",
  );
  expect(
    Number(length) !== 0,
    "Trusting everyone would let anyone publish any address; list the proxies.",
  );
  return text;
}

function domain(text: string): string {
  const name = domainToASCII(text.replace(/\.$/, ""));
  expect(
    isHostSyntax(name) && name.length <= 253,
    "Give a domain name, such as names.example.org.",
  );
  return name;
}

function zone(text: string): string {
  const name = domain(text);
  expect(name.length <= MAX_ZONE_LENGTH, `Give a zone of at most ${MAX_ZONE_LENGTH} characters.`);
  return name;
}

function httpUrl(text: string): string {
  expect(/^https?:\/\//.test(text) && URL.canParse(text), "Give an http or https URL.");
  return text;
}
