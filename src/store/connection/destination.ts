import { existsSync } from "node:fs";
import { type Encryption, encryptionsOf, TLS_KEYWORDS } from "./tls.js";
import { DatabaseUrlError, malformed, type Parameters, parseConnectionString } from "./url.js";

export interface Host {
  name: string;
  port: number;
  /** The path of a Unix socket. */
  socket: string | undefined;
}

/** What a connection string and the PG* variables ask for. */
export interface Destination {
  hosts: Host[];
  /** The ways to try at each host, in order. */
  encryptions: Encryption[];
  user: string | undefined;
  password: string | undefined;
  passwordFile: string | undefined;
  database: string | undefined;
  connectSeconds: number;
  driverOptions: Record<string, string>;
  /** For the server, which refuses by name any that it does not know. */
  settings: Record<string, string>;
}

const CONNECT_SECONDS = 3;
const SOCKET_FOLDER = process.platform === "darwin" ? "/tmp" : "/var/run/postgresql";

const words = (text: string): string[] => text.trim().split(/\s+/);

const KEYWORDS = [
  ...TLS_KEYWORDS,
  ...words(`host port dbname user password passfile connect_timeout keepalives keepalives_idle
    fallback_application_name`),
];

/** The driver reads these itself. */
const DRIVER_KEYWORDS = words(`prepare channel_binding require_auth sslnegotiation keep_alive
  idle_timeout max_lifetime max min max_pipeline backoff queue_timeout query_timeout cancel_timeout
  scheduler fetch_types infer debug publications slot`);

/** Of these we take only the values that ask for nothing but what we do anyway. */
const LIMITED: Record<string, string[]> = {
  target_session_attrs: ["any", "primary", "read-write", "prefer-standby"],
  load_balance_hosts: ["disable", "random"],
  gssencmode: ["disable", "prefer"],
  sslcompression: ["0"],
  sslcertmode: ["allow"],
  replication: ["0", "false", "off", "no"],
};

const UNSUPPORTED = words(`service hostaddr requirepeer requiressl sslcrldir sslkeylogfile
  keepalives_interval keepalives_count krbsrvname gsslib gssdelegation min_protocol_version
  max_protocol_version scram_client_key scram_server_key oauth_issuer oauth_client_id
  oauth_client_secret oauth_scope`);

const VARIABLES = {
  host: "PGHOST",
  port: "PGPORT",
  dbname: "PGDATABASE",
  user: "PGUSER",
  password: "PGPASSWORD",
  options: "PGOPTIONS",
  application_name: "PGAPPNAME",
  connect_timeout: "PGCONNECT_TIMEOUT",
  sslmode: "PGSSLMODE",
  sslrootcert: "PGSSLROOTCERT",
  sslcert: "PGSSLCERT",
  sslkey: "PGSSLKEY",
  sslcrl: "PGSSLCRL",
  sslsni: "PGSSLSNI",
  ssl_min_protocol_version: "PGSSLMINPROTOCOLVERSION",
  ssl_max_protocol_version: "PGSSLMAXPROTOCOLVERSION",
  gssencmode: "PGGSSENCMODE",
};

export function destinationOf(url: string): Destination {
  const given = parametersOf(url);
  const settings: Record<string, string> = {
    application_name: given.get("fallback_application_name") ?? "densys",
  };
  const driverOptions: Record<string, string> = {};
  for (const [key, value] of given) {
    if (UNSUPPORTED.includes(key)) {
      throw new DatabaseUrlError(`has ${key}, which densys does not support; leave it out`);
    } else if (Object.hasOwn(LIMITED, key)) {
      if (!LIMITED[key]?.includes(value))
        throw new DatabaseUrlError(`can have ${key} only as ${LIMITED[key]?.join(" or ")}`);
    } else if (DRIVER_KEYWORDS.includes(key)) driverOptions[key] = value;
    else if (!KEYWORDS.includes(key)) settings[key.toLowerCase()] = value;
  }
  const idleSeconds = integer(given, "keepalives") === 0 ? 0 : integer(given, "keepalives_idle");
  if (idleSeconds !== undefined) driverOptions.keep_alive = `${idleSeconds}`;
  const hosts = hostsOf(given);
  return {
    hosts,
    encryptions: hosts.every(({ socket }) => socket) ? [false] : encryptionsOf(given),
    user: given.get("user"),
    password: given.get("password"),
    passwordFile: given.get("passfile"),
    database: given.get("dbname"),
    connectSeconds: Math.max(integer(given, "connect_timeout") ?? CONNECT_SECONDS, 0),
    driverOptions,
    settings,
  };
}

/** Says which database is meant, and holds no secret whatever the URL is. */
export function describeDatabase(url: string): string {
  try {
    const given = parametersOf(url);
    const database = given.get("dbname") ?? given.get("user") ?? "";
    return `postgres://${hostsOf(given).map(describeHost).join()}/${database}`;
  } catch {
    return "DATABASE_URL";
  }
}

export function describeHost({ name, port }: Host): string {
  return `${name.includes(":") ? `[${name}]` : name}:${port}`;
}

function parametersOf(url: string): Parameters {
  const given = parseConnectionString(url);
  const ssl = given.get("ssl");
  if (ssl && !given.has("sslmode")) given.set("sslmode", ssl);
  for (const [key, variable] of Object.entries(VARIABLES)) {
    const value = process.env[variable];
    if (value && !given.has(key)) given.set(key, value);
  }
  return given;
}

function hostsOf(given: Parameters): Host[] {
  const names = (given.get("host") ?? "").split(",");
  const ports = (given.get("port") ?? "").split(",");
  if (ports.length > 1 && ports.length !== names.length)
    throw new DatabaseUrlError("needs one port for all hosts, or one for each");
  return names.flatMap((name, index) => {
    const digits = ports[index % ports.length]?.trim() || process.env.PGPORT || "5432";
    const port = Number(digits);
    if (!/^\d+$/.test(digits) || port < 1 || port > 65_535) throw malformed();
    const at = (place: string): Host => ({
      name: place,
      port,
      socket: place.startsWith("/") ? `${place}/.s.PGSQL.${port}` : undefined,
    });
    if (name) return [at(name)];
    return [at(SOCKET_FOLDER), at("localhost")].filter(
      ({ socket }) => !socket || existsSync(socket),
    );
  });
}

function integer(given: Parameters, key: string): number | undefined {
  const text = given.get(key);
  if (text === undefined) return undefined;
  if (/^\s*-?\d{1,6}\s*$/.test(text)) return Number(text);
  throw new DatabaseUrlError(`needs a whole number for ${key}`);
}
