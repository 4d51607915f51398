// `densys up`, and the systemd unit that runs it.

import { resolve } from "node:path";
import { type Command, InvalidArgumentError } from "commander";
import type { AnnounceChoice } from "../../../peer/announce/announcer.js";
import type { AllowOptions, Service } from "../../../peer/index.js";
import { quote } from "../../../protocol/base/text.js";
import { foldName } from "../../../protocol/names/name.js";
import { clientHome } from "../../home/folders.js";
import { EXIT, UsageError } from "../../io/failure.js";
import { untilInterrupted } from "../../io/lifetime.js";
import { print, warn } from "../../io/terminal.js";
import { isProtected } from "../../keys/key-file.js";
import { define } from "../common/define.js";
import { type Session, withSession } from "../common/session.js";
import { describeAnnouncement, savedIfPossible, saveUnprovenText } from "./addresses.js";
import { commandLine, flagsOf } from "./command-line.js";
import {
  keysOnDisk,
  parseLabel,
  parseService,
  sshDirOption,
  withAddressOptions,
  withAllowOptions,
} from "./options.js";
import { note, noteCaller, statusNotes } from "./report.js";

interface Options extends AllowOptions, AnnounceChoice {
  service?: Record<string, Service>;
  systemd?: boolean;
}

/** What the command needs of its environment to reach the server, which a service does not inherit. */
const NETWORK_VARIABLE = /^((https?|all|no)_proxy|SSL_CERT_(FILE|DIR)|NODE_EXTRA_CA_CERTS)$/i;

export function addUpCommand(program: Command): void {
  const command = define(program, "up <name>", "keep this device and its services reachable", [
    "densys up desk --allow laptop --ssh --service web=localhost:3000",
    "densys up nas --allow-file friends.txt --service db=/run/db.sock",
    "densys up desk --allow laptop --ssh --systemd",
  ]);
  withAllowOptions(command)
    .option(
      "--service <label=target>",
      "offer HOST:PORT or a Unix socket; once for each",
      addService,
    )
    .option("--ssh", "offer this machine's sshd, and its host keys")
    .addOption(sshDirOption());
  withAddressOptions(command)
    .option("--systemd", "only print a systemd unit that runs this command")
    .action(withSession(run));
}

async function run(
  session: Session,
  name: string,
  { systemd, ...options }: Options,
  command: Command,
): Promise<void> {
  if (!options.service && !options.ssh && !options.sshDir)
    throw new UsageError("say what to offer, with --ssh or --service LABEL=HOST:PORT");
  if (systemd) return printUnit(session, name, options, command);
  const owner = await keysOnDisk(session, name);
  const { up } = await import("../../../peer/up.js");
  const signal = untilInterrupted();
  try {
    const device = await up(name, {
      ...session.options,
      ...options,
      services: options.service,
      pins: savedIfPossible(session.pins),
      owner,
      signal,
      onWarning: warn,
      onStatus: statusNotes(session, name),
      onChannel: (channel) => noteCaller(session, channel),
      onAnnounced: (announcement) =>
        note(session, { event: "announced", ...announcement }, describeAnnouncement(announcement)),
      onNoAddress: (message) =>
        note(
          session,
          { event: "no_address", name, message },
          `${quote(name)} announces no address, which only --port needs: ${message}`,
        ),
      onUnprovenText: (gua, revision) => saveUnprovenText(session, name, gua, revision),
    });
    await device.closed;
  } catch (error) {
    if (!signal.aborted) throw error;
  }
}

async function printUnit(
  session: Session,
  name: string,
  { service = {}, allowFile, sshDir, ...options }: Options,
  command: Command,
): Promise<void> {
  const keys = await session.savedKeys(name);
  if (keys.some(isProtected) && !command.optsWithGlobals().passphraseFile) {
    throw new UsageError(
      `the keys of ${quote(name)} have a passphrase, which a service cannot ask for; add --passphrase-file FILE`,
    );
  }
  const flags = flagsOf({
    ...options,
    allowFile: allowFile && resolve(allowFile),
    sshDir: sshDir && resolve(sshDir),
    service: Object.entries(service).map(([label, target]) => `${label}=${targetOf(target)}`),
  });
  const words = commandLine(session, command, "up", ...flags, "--", name);
  const variables = Object.entries(process.env).filter(
    ([variable, value]) => value && NETWORK_VARIABLE.test(variable),
  );
  const lines = [
    "[Unit]",
    // A last backslash would join the next line.
    `Description=Keep this device reachable as ${foldName(name).replaceAll("%", "%%")} (densys)`,
    "",
    "[Service]",
    ...[["DENSYS_HOME", resolve(clientHome())], ...variables].map(
      (pair) => `Environment=${unitWord(pair.join("="))}`,
    ),
    // Variables are not expanded in the program's own path.
    `ExecStart=${words.map((word, at) => unitWord(at ? word.replaceAll("$", "$$$$") : word)).join(" ")}`,
    "Restart=on-failure",
    "RestartSec=10",
    `RestartPreventExitStatus=${EXIT.usage}`,
    "",
    "[Install]",
    "WantedBy=default.target",
  ];
  if (session.json) session.result({ unit: `${lines.join("\n")}\n` });
  else print(lines);
}

/** One word by the rules of systemd.syntax(7), with no specifier in it. */
function unitWord(text: string): string {
  if (/^[\w@+=:,./-]+$/.test(text)) return text;
  const hex = (part: string): string => Buffer.from(part).toString("hex").replace(/../g, "\\x$&");
  const escaped = text
    .replaceAll("%", "%%")
    .replace(/["\\]/g, "\\$&")
    .replace(/[\p{C}\p{Zl}\p{Zp}]/gu, hex);
  return `"${escaped}"`;
}

function targetOf(service: Service): string {
  if ("path" in service) return resolve(service.path);
  return `${service.host.includes(":") ? `[${service.host}]` : service.host}:${service.port}`;
}

function addService(text: string, earlier: Record<string, Service> = {}): Record<string, Service> {
  const at = text.indexOf("=");
  if (at < 0) throw new InvalidArgumentError("Write it like web=localhost:3000.");
  const label = parseLabel(text.slice(0, at));
  if (Object.hasOwn(earlier, label)) throw new InvalidArgumentError("That label is given twice.");
  return { ...earlier, [label]: parseService(text.slice(at + 1)) };
}
