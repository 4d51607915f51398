/** Its message never quotes a value, since a mistyped URL can have its password anywhere. */
export class DatabaseUrlError extends Error {
  constructor(problem: string) {
    super(`DATABASE_URL ${problem}`);
  }
}

/** libpq's keywords and their values. `host` and `port` are lists with commas. */
export type Parameters = Map<string, string>;

const SCHEME = /^postgres(?:ql)?:\/\//;
const PAIR = /\s*(\w+)\s*=\s*(?:'((?:\\.|[^\\'])*)'|(?!')((?:\\.|[^\\\s])*))\s*/gy;
const MAY_HOLD_AT_SIGN =
  /^(user|password|dbname|host|passfile|options|ssl\w+|\w*application_name)=/;

/** Reads either form that psql takes: a URL, or pairs such as `host=db1 dbname=densys`. */
export function parseConnectionString(text: string): Parameters {
  const trimmed = text.trim();
  const pairs = SCHEME.test(trimmed) ? urlPairs(trimmed.replace(SCHEME, "")) : plainPairs(trimmed);
  // After a mistyped separator, the password is part of a value that messages may quote.
  if (pairs.some(([key, value]) => !key.endsWith("password") && /password=/i.test(value)))
    throw malformed();
  return new Map(pairs.filter(([, value]) => value !== ""));
}

export function malformed(): DatabaseUrlError {
  return new DatabaseUrlError(
    "has a malformed host, port or parameter; in a password, write / as %2F, ? as %3F, @ as %40 and & as %26",
  );
}

function plainPairs(text: string): [string, string][] {
  const matches = [...text.matchAll(PAIR)];
  if (text === "" || matches.map(([whole]) => whole).join("") !== text) {
    throw new DatabaseUrlError(
      "is not a Postgres URL; write it like postgres://user:password@host/database",
    );
  }
  return matches.map(([, key = "", quoted, bare = ""]) => [
    key,
    (quoted ?? bare).replace(/\\(.)/g, "$1"),
  ]);
}

function urlPairs(text: string): [string, string][] {
  // A password may hold "?" and "@", but `host?user=me@example.org` has none.
  const at = (text.split(/\/|\?[a-z_]{3,}=/)[0] as string).lastIndexOf("@");
  const [user, password] = cut(text.slice(0, Math.max(at, 0)), ":");
  const [location, query] = cut(text.slice(at + 1), "?");
  const [authority, path] = cut(location, "/");
  // What precedes a stray "@" is the rest of a password, which Postgres would quote back.
  if (path.includes("@")) throw malformed();
  const hosts = authority.split(",").map((host) => {
    const match = /^(?:\[([^\]]+)\]|([^:[\]]*))(?::(\d*))?$/.exec(host);
    if (!match) throw malformed();
    return { name: decode(match[1] ?? match[2] ?? ""), port: match[3] ?? "" };
  });
  return [
    ["user", decode(user)],
    ["password", decode(password)],
    ["host", hosts.map(({ name }) => name).join()],
    ["port", hosts.some(({ port }) => port) ? hosts.map(({ port }) => port).join() : ""],
    ["dbname", decode(path)],
    ...query.split("&").filter(Boolean).map(queryPair),
  ];
}

function queryPair(text: string): [string, string] {
  if (!/^[\w.]+=/.test(text) || (text.includes("@") && !MAY_HOLD_AT_SIGN.test(text)))
    throw malformed();
  const [key, value] = cut(text, "=");
  // To psql a plus is a plus, but URL libraries write one for each space in a list of settings.
  const hasSpaces = key === "options" ? /(^|\+)-[c-]/.test(value) && !/%20| /.test(value) : false;
  return [key, decode(hasSpaces || key === "search_path" ? value.replaceAll("+", " ") : value)];
}

function cut(text: string, separator: string): [string, string] {
  const index = text.indexOf(separator);
  return index < 0 ? [text, ""] : [text.slice(0, index), text.slice(index + 1)];
}

/** Text with a lone "%" was not encoded, and stands for itself. */
function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
