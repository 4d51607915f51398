// Who may change a name. A bound signature covers a statement that names the registration and the
// next revision, so it works once. A bare signature covers only the content, and can be replayed.

import { hash } from "node:crypto";
import { concatBytes, equalBytes } from "../../protocol/base/bytes.js";
import { checkOwnerKey, type PublicKey, type Scheme } from "../../protocol/base/eddsa.js";
import { DensysError, type Refusal } from "../../protocol/base/errors.js";
import { MAX_ARMORED_BYTES, SIGNATURE_BYTES, UNDO_DAYS } from "../../protocol/base/limits.js";
import { startsWithKey } from "../../protocol/pki/format/layout.js";
import { checkSize, type FileName, ownerKeyOf, pkiTooLarge } from "../../protocol/records/files.js";
import { type Change, encodeStatement } from "../../protocol/signing/statement.js";
import type { NameState } from "../../store/names/lookups.js";
import type { Context } from "../core/context.js";
import { fileNotFound } from "../core/read.js";

interface BoundSignature {
  registrationId: Uint8Array;
  revision: number;
  signature: Uint8Array;
}

/** A change as it is asked for: the name's state fills in the rest. */
export type RequestedChange =
  | Exclude<Change, { operation: "rotate" | "undo" }>
  | { operation: "rotate"; scheme?: Scheme; content: Uint8Array; newKeySignature: Uint8Array }
  | { operation: "undo" };

export type WriteRequest =
  | { kind: "bound"; change: RequestedChange; bound: BoundSignature }
  | BareRequest
  | { kind: "unsigned"; content: Uint8Array }
  /** A REST upload of pki, where only the owner key can tell whether it starts with a signature. */
  | { kind: "pki-body"; content: Uint8Array; precondition?: Precondition };

/** Throws unless the stored file is as the writer expects. It sees the state that is committed on. */
export type Precondition = (stored: Uint8Array | null) => void;

interface BareRequest {
  kind: "bare";
  operation: "put" | "delete";
  file: FileName;
  content: Uint8Array;
  signature: Uint8Array;
  precondition?: Precondition;
}

/** A change, and the kind of signature that allows it. A bare signature is never stored. */
export type Authorized =
  | { by: "bare" | "nobody"; change: Change }
  | {
      by: "bound";
      change: Change;
      signature: Uint8Array;
      newKeySignature: Uint8Array | null;
      requestHash: Uint8Array;
    };

export function ownerOf({ scheme, key }: Pick<NameState, "scheme" | "key">): PublicKey {
  return { scheme, key: ownerKeyOf(key) };
}

/** The key that may still undo a bare rotation, and until when. */
export function undoOfferOf(
  { undoKey, undoDeadline }: NameState,
  now: Date,
): { previousKey: Uint8Array; deadline: Date } | undefined {
  if (!undoKey || !undoDeadline || undoDeadline <= now) return undefined;
  return { previousKey: ownerKeyOf(undoKey), deadline: undoDeadline };
}

/** Whether the request uploads a pki file. */
export function mayRevoke(request: WriteRequest): boolean {
  if (request.kind === "unsigned" || request.kind === "pki-body") return true;
  const change = request.kind === "bound" ? request.change : request;
  return change.operation === "put" && change.file === "pki";
}

/** What can be refused without looking at the name. */
export function checkShape(request: WriteRequest): void {
  if (request.kind === "bound") {
    checkSignatureLength(request.bound.signature);
    if ("newKeySignature" in request.change) checkSignatureLength(request.change.newKeySignature);
    const { change } = request;
    if ("content" in change) checkSize(change.content, "file" in change ? change.file : "key");
  } else if (request.kind === "bare") {
    checkSignatureLength(request.signature);
    checkSize(request.content, request.file);
  } else if (request.content.length > MAX_ARMORED_BYTES) {
    throw pkiTooLarge(request.content.length);
  }
}

/** Decides who may change a name. "repeat" is the bound request that made the current revision. */
export async function authorize(
  context: Context,
  source: string,
  entry: NameState,
  request: WriteRequest,
): Promise<Authorized | "repeat"> {
  if (request.kind === "bound") {
    return authorizeBound(context, source, entry, request.change, request.bound);
  }
  if (entry.locked) {
    throw new DensysError(
      "locked",
      "the name is locked and accepts bound signatures only; write with the densys CLI or library, or unlock it",
    );
  }
  const isSigned = (content: Uint8Array, signature: Uint8Array): Promise<boolean> =>
    context.verifier.verify(source, ownerOf(entry), content, signature);

  if (request.kind === "bare") {
    if (!(await isSigned(request.content, request.signature))) throw badSignature(entry, "content");
    return { by: "bare", change: bareChange(entry, request) };
  }
  if (request.kind === "pki-body") {
    const content = request.content.subarray(SIGNATURE_BYTES);
    const signed = await isSigned(content, request.content.subarray(0, SIGNATURE_BYTES));
    if (!signed && startsWithKey(content) && !startsWithKey(request.content)) {
      throw badSignature(entry, "content");
    }
    request.precondition?.(entry.pki);
    if (signed) return { by: "bare", change: { operation: "put", file: "pki", content } };
  }
  return { by: "nobody", change: { operation: "put", file: "pki", content: request.content } };
}

function bareChange(
  entry: NameState,
  { operation, file, content, precondition }: BareRequest,
): Change {
  const stored = entry[file];
  if (operation === "delete" && !stored) throw fileNotFound(entry.name, file);
  precondition?.(stored);
  if (operation === "put") return { operation, file, content };
  if (stored && equalBytes(stored, content)) return { operation, file };
  throw new DensysError(
    "content_mismatch",
    `the signed content is not the stored ${file} file; get the file again and sign that`,
  );
}

async function authorizeBound(
  context: Context,
  source: string,
  entry: NameState,
  requested: RequestedChange,
  bound: BoundSignature,
): Promise<Authorized | "repeat"> {
  const { signature } = bound;
  const change = complete(requested, entry);
  const statement = encodeStatement({ name: entry.name, ...bound }, change);
  const newKeySignature = "newKeySignature" in requested ? requested.newKeySignature : null;
  const signed = concatBytes(statement, signature, ...(newKeySignature ? [newKeySignature] : []));
  const requestHash = hash("sha256", signed, "buffer").subarray(0, 16);
  if (entry.lastRequest && equalBytes(entry.lastRequest, requestHash)) return "repeat";
  checkIsNext(entry, bound.registrationId, "revision", bound.revision, entry.revision);

  const signer =
    change.operation === "undo" ? previousOwnerOf(entry, context.now()) : ownerOf(entry);
  if (!(await context.verifier.verify(source, signer, statement, signature))) {
    throw badSignature(entry, "statement", change.operation === "undo" ? "previous" : "owner");
  }
  if (change.operation === "rotate" && newKeySignature) {
    const newOwner = { scheme: change.scheme, key: ownerKeyOf(change.content) };
    checkOwnerKey(newOwner.key);
    if (!(await context.verifier.verify(source, newOwner, statement, newKeySignature))) {
      throw badSignature(newOwner, "statement", "new");
    }
  }
  return { by: "bound", change, signature, newKeySignature, requestHash };
}

/** Gives the same change before and after it is applied, so that a repeat is recognised. */
function complete(requested: RequestedChange, entry: NameState): Change {
  switch (requested.operation) {
    case "rotate":
      return { ...requested, scheme: requested.scheme ?? entry.scheme };
    case "undo":
      return { operation: "undo", previousKey: ownerKeyOf(entry.undoKey ?? entry.key) };
    default:
      return requested;
  }
}

function previousOwnerOf(entry: NameState, now: Date): PublicKey {
  const offer = undoOfferOf(entry, now);
  // A bare rotation cannot change the scheme.
  if (offer) return { scheme: entry.scheme, key: offer.previousKey };
  throw new DensysError(
    "nothing_to_undo",
    `there is no bare rotation to undo; that is possible for ${UNDO_DAYS} days, and only until the new key signs a write`,
  );
}

export function checkIsNext(
  entry: NameState,
  registrationId: Uint8Array,
  numbering: string,
  signed: number,
  current: number,
): void {
  const stale = (fault: string): Refusal =>
    new DensysError("stale_revision", `the statement ${fault}; read the name and sign again`);
  if (!equalBytes(registrationId, entry.registrationId)) {
    throw stale("is for another registration of this name");
  }
  if (signed !== current + 1) {
    throw stale(`is for ${numbering} ${signed}, but the next is ${current + 1}`);
  }
}

export function checkSignatureLength({ length }: Uint8Array): void {
  if (length === SIGNATURE_BYTES) return;
  throw new DensysError(
    "malformed_request",
    `the signature is ${length} bytes; send a ${SIGNATURE_BYTES}-byte signature with the content`,
  );
}

export function badSignature(
  { scheme }: { scheme: Scheme },
  what: string,
  role = "owner",
): Refusal {
  return new DensysError(
    "bad_signature",
    `the signature does not match the ${role} key; sign the ${what} with that key (${scheme})`,
  );
}
