import { randomBytes } from "node:crypto";
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import type { Folder } from "../../../audit/replica/folder.js";
import { witnessServer } from "../../../audit/witness/http.js";
import { type LogToFollow, Witness } from "../../../audit/witness/witness.js";
import { fromHex, toHex } from "../../../protocol/base/bytes.js";
import { messageOf } from "../../../protocol/base/errors.js";
import { KEY_BYTES } from "../../../protocol/base/limits.js";
import { quote } from "../../../protocol/base/text.js";
import {
  formatVerifierKey,
  type NoteSigner,
  noteSigner,
  parseVerifierKey,
} from "../../../protocol/log/note.js";
import { clientHome } from "../../home/folders.js";
import { exitCodeFor, report, UsageError } from "../../io/failure.js";
import { untilInterrupted } from "../../io/lifetime.js";
import { outliveOutput } from "../../io/output.js";
import { print, printFitted, tell, warn } from "../../io/terminal.js";
import { serverUrl } from "../common/session.js";
import { withFolder } from "./disk-folder.js";

const KEY_FILE = "key.json";
const KEY_FORMAT = "densys-witness-key-1";

export interface WitnessFlags {
  log: string[];
  name?: string;
  url?: string;
  host: string;
  port: number;
  dir?: string;
}

/** Runs a witness until it is interrupted. */
export async function runWitness(flags: WitnessFlags, asJson: boolean): Promise<void> {
  const logs = [...new Set(flags.log)].map(logToFollow);
  const publicUrl = flags.url && serverUrl(flags.url);
  await withFolder(flags.dir ?? join(clientHome(), "witness"), async (folder) => {
    const interrupted = untilInterrupted();
    outliveOutput();
    const signer = await signerIn(folder, flags.name);
    const witness = new Witness({ signer, folder, tell, warn });
    const server = witnessServer(witness, warn);
    for (const log of logs) await witness.follow(log, interrupted);
    await once(server.listen(flags.port, flags.host), "listening").catch((error) => {
      throw new Error(`cannot listen: ${messageOf(error)}; choose another --host or --port`);
    });

    const { address, family, port } = server.address() as AddressInfo;
    const url = `http://${family === "IPv6" ? `[${address}]` : address}:${port}`;
    const key = formatVerifierKey(signer);
    const policyLine = `witness ${signer.name} ${key} ${publicUrl ?? url}`;
    if (asJson) print(JSON.stringify({ url, key, policyLine }));
    else {
      printFitted(`The witness is serving ${url}. A log's operator adds this to its policy:`);
      print(policyLine);
    }
    if (!interrupted.aborted) await once(interrupted, "abort");
    // All that matters is on disk. The folder stays locked until a replay under way has ended too.
    process.exit();
  }).catch((error) => {
    report(error, asJson);
    // Logs that are still being looked for would keep the process alive.
    process.exit(exitCodeFor(error));
  });
}

function logToFollow(text: string): LogToFollow {
  const [, url = "", key] = /^([^#]*)(?:#(.*))?$/s.exec(text) ?? [];
  return {
    server: serverUrl(url),
    key: key === undefined ? undefined : asUsage(() => parseVerifierKey("log", key)),
  };
}

async function signerIn(folder: Folder, name: string | undefined): Promise<NoteSigner> {
  const saved = await folder.text(KEY_FILE);
  if (saved !== undefined) {
    const signer = parseKeyFile(saved, folder.pathOf(KEY_FILE));
    if (name === undefined || name === signer.name) return signer;
    throw new UsageError(
      `the witness here is named ${quote(signer.name)}; leave --name out, or choose another --dir`,
    );
  }
  if (name === undefined)
    throw new UsageError("a new witness needs a --name, such as a domain of yours");
  const signer = asUsage(() => noteSigner("witness", name, randomBytes(KEY_BYTES)));
  const file = { format: KEY_FORMAT, name, seed: toHex(signer.seed) };
  await folder.replace(KEY_FILE, `${JSON.stringify(file, null, 2)}\n`);
  return signer;
}

function parseKeyFile(text: string, path: string): NoteSigner {
  try {
    const { format, name, seed } = JSON.parse(text);
    if (format === KEY_FORMAT && name) return noteSigner("witness", name, fromHex(seed));
  } catch {
    // Reported below.
  }
  throw new Error(`the witness's key ${path} is damaged; restore it from a backup`);
}

function asUsage<T>(parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}
