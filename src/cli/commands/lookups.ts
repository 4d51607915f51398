import { type Command, InvalidArgumentError } from "commander";
import type { FileName } from "../../client/index.js";
import { DensysError } from "../../protocol/errors.js";
import { KEY_BYTES } from "../../protocol/limits.js";
import { decodeBinaryText, quote } from "../../protocol/text.js";
import {
  describeKeyChange,
  describeRecord,
  fileAsJson,
  fileRows,
  keyAsJson,
  recordAsJson,
  table,
} from "../describe.js";
import { type Session, withSession } from "../session.js";
import { define, fileArgument } from "./define.js";

export function addLookupCommands(program: Command): void {
  define(program, "get <name>", "read a file: its bytes to a pipe, a summary to a terminal", [
    "densys get alice key",
    "densys get alice pki --verified | gpg --import",
  ])
    .addArgument(fileArgument("[file]").default("key"))
    .option("--verified", "fail unless the file has a proof by the owner key")
    .action(withSession(get));

  define(program, "resolve <name>", "show a name, checked against its proofs and your pin", [
    "densys resolve alice",
    "densys resolve alice --json",
  ]).action(
    withSession(async (session, name: string) => {
      const record = await session.client.resolve(name);
      session.result(recordAsJson(record), ...describeRecord(record));
    }),
  );

  define(program, "history <name>", "list the changes of a name's key", [
    "densys history alice",
  ]).action(withSession(history));

  define(program, "trust <name>", "replace your pin of a name with what the server says now", [
    "densys trust alice",
    "densys trust alice --key KEY    # the key that Alice gave you herself",
  ])
    .option("--key <hex>", "do so only if this is the owner key", parseKey)
    .action(
      withSession(async (session, name: string, { key }: { key?: Uint8Array }) => {
        const record = await session.client.trust(name, key);
        session.result(recordAsJson(record), "Pinned:", ...describeRecord(record));
      }),
    );
}

async function get(
  session: Session,
  name: string,
  file: FileName,
  options: { verified?: boolean },
): Promise<void> {
  const found = await session.client.get(name, file);
  if (options.verified && !found.verified) {
    throw new DensysError(
      "not_verified",
      `${file} of ${quote(name)} has no proof; its owner can put it again with densys`,
    );
  }
  if (!session.json && !process.stdout.isTTY) process.stdout.write(found.content);
  else session.result({ name, file, ...fileAsJson(found) }, ...table(fileRows(file, found)));
}

async function history(session: Session, name: string): Promise<void> {
  const changes = await session.client.history(name);
  session.result(
    {
      name,
      changes: changes.map((change) => ({
        ...change,
        from: keyAsJson(change.from),
        to: keyAsJson(change.to),
      })),
    },
    ...(changes.length > 0
      ? changes.flatMap(describeKeyChange)
      : [`${quote(name)} still has its first key.`]),
  );
  if (changes.some(({ kind, verified }) => kind !== "bare" && !verified)) {
    throw new DensysError(
      "not_verified",
      "the history has false signatures; do not trust this server",
    );
  }
}

function parseKey(text: string): Uint8Array {
  const key = decodeBinaryText(text);
  if (key?.length === KEY_BYTES) return key;
  throw new InvalidArgumentError(`Give the ${KEY_BYTES}-byte key in hex or base64.`);
}
