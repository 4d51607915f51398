import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { describe } from "vitest";
import { COMMITS } from "./release-build.mjs";

// Debian keeps daemons here, off an ordinary user's PATH.
process.env.PATH += ":/usr/sbin:/sbin";

/** Debian's own, which sees Debian's PyNaCl whatever else is first on the PATH. */
export const PYTHON = process.env.PYTHON ?? "/usr/bin/python3";

/** Where Debian keeps the source of Go libraries. */
export const GOPATH = "/usr/share/gocode";

const works = (...command) => spawnSync(command[0], command.slice(1)).status === 0;
export const pathOf = (name) =>
  spawnSync("sh", ["-c", 'command -v "$0"', name], { encoding: "utf8" }).stdout.trim();
const program = (name, debianPackage) => [
  () => pathOf(name) !== "",
  `apt-get install ${debianPackage}`,
];

/** The folder of the system's Postgres, which is older than the embedded one. */
export const SYSTEM_POSTGRES = spawnSync(
  "sh",
  ["-c", "ls /usr/lib/postgresql/*/bin/pg_basebackup"],
  { encoding: "utf8" },
).stdout.match(/.*(?=\/pg_basebackup)/)?.[0];

const TOOLS = {
  release: [() => works("git", "show", "-s", ...Object.values(COMMITS)), "git fetch --unshallow"],
  python: [
    () => works(PYTHON, "-c", "import nacl, requests"),
    "apt-get install python3-nacl python3-requests",
  ],
  grpc: [
    () =>
      works(PYTHON, "-c", "import grpc, google.protobuf") &&
      ["protoc", "grpc_python_plugin"].every(pathOf) &&
      existsSync("/usr/include/google/protobuf/timestamp.proto"),
    "apt-get install protobuf-compiler protobuf-compiler-grpc libprotobuf-dev python3-grpcio python3-protobuf",
  ],
  go: [
    () => works("go", "version") && existsSync(`${GOPATH}/src/golang.org/x/mod`),
    "apt-get install golang-go golang-golang-x-mod-dev",
  ],
  root: [() => process.getuid() === 0, "sudo"],
  namespaces: [() => works("unshare", "--net", "ip", "link"), "apt-get install iproute2, and sudo"],
  mounts: [() => works("unshare", "--mount", "true"), "sudo"],
  loop: [
    () => works("sh", "-c", "test -w /dev/loop-control && losetup --find"),
    "apt-get install mount, and sudo",
  ],
  strace: [() => works("strace", "-o", "/dev/null", "true"), "apt-get install strace"],
  postgres: [() => SYSTEM_POSTGRES !== undefined, "apt-get install postgresql"],
  gpg: program("gpg", "gnupg"),
  dirmngr: program("dirmngr", "dirmngr"),
  curl: program("curl", "curl"),
  git: program("git", "git"),
  dig: program("dig", "bind9-dnsutils"),
  unbound: program("unbound", "unbound"),
  nft: program("nft", "nftables"),
  nginx: program("nginx", "nginx-light"),
  pgbouncer: program("pgbouncer", "pgbouncer"),
  chromium: program("chromium", "chromium"),
  openssl: program("openssl", "openssl"),
  ssh: program("ssh-keygen", "openssh-client"),
  sshd: program("sshd", "openssh-server"),
  rsync: program("rsync", "rsync"),
  systemd: program("systemd-analyze", "systemd"),
  age: program("age", "age"),
  zsh: program("zsh", "zsh"),
  fish: program("fish", "fish"),
  script: program("script", "bsdutils"),
};

const found = new Map();
function has(tool) {
  if (!found.has(tool)) found.set(tool, TOOLS[tool][0]());
  return found.get(tool);
}

/** A suite that needs system tools. Without them it is skipped, and its name says what to install. */
export function describeWith(tools, name, ...optionsAndBody) {
  const missing = tools.filter((tool) => !has(tool)).map((tool) => TOOLS[tool][1]);
  if (missing.length === 0) describe(name, ...optionsAndBody);
  else describe.skip(`${name} [needs ${missing.join("; ")}]`, ...optionsAndBody);
}
