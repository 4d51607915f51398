import { type Command, InvalidArgumentError } from "commander";
import type { FileName } from "../../client/index.js";
import { DensysError } from "../../protocol/errors.js";
import { KEY_BYTES } from "../../protocol/limits.js";
import { decodeBinaryText, nameArgument, quote } from "../../protocol/text.js";
import {
  describeKeyChange,
  describeRecord,
  fileAsJson,
  fileRows,
  keyAsJson,
  recordAsJson,
  table,
} from "../describe.js";
import { UsageError } from "../failure.js";
import { type Session, withSession } from "../session.js";
import { warn } from "../terminal.js";
import { define, fileArgument } from "./define.js";

export function addLookupCommands(program: Command): void {
  define(program, "get <name>", "read a file: its bytes to a pipe, a summary to a terminal", [
    "densys get alice key",
    "densys get alice pki --verified | gpg --import",
    "densys get alice pki --revocation | gpg --import",
  ])
    .addArgument(fileArgument("[file]").default("key"))
    .option("--verified", "fail unless the file has a proof by the owner key")
    .option("--revocation", "give the revocation of the key in pki, in place of the file")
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
  options: { verified?: boolean; revocation?: boolean },
): Promise<void> {
  if (options.revocation && file !== "pki") throw new UsageError("--revocation is for pki only");
  const found = await session.client.get(name, file);
  const bytes = options.revocation ? found.revocation : found.content;
  if (!bytes) {
    throw new DensysError(
      "file_not_found",
      `the server has no valid revocation of the OpenPGP key of ${quote(name)}`,
    );
  }
  // A revocation is its own proof.
  if (options.verified && !found.verified && !options.revocation) {
    throw new DensysError(
      "not_verified",
      `${file} of ${quote(name)} has no proof; ${found.revoked ? revokedAdvice(name) : "its owner can put it again with densys"}`,
    );
  }
  if (!session.json && !process.stdout.isTTY) process.stdout.write(bytes);
  else session.result({ name, file, ...fileAsJson(found) }, ...table(fileRows(file, found)));
  if (found.revoked && !session.json && !options.revocation) warn(revokedAdvice(name));
}

function revokedAdvice(name: string): string {
  return `this OpenPGP key is revoked; to tell gpg, import the key and then run: densys get --revocation ${nameArgument(name)} pki | gpg --import`;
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
