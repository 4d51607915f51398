// Parses and decodes a request's URL.

import { DensysError } from "../../protocol/base/errors.js";
import { type FileName, isFileName } from "../../protocol/records/files.js";

export interface Target {
  path: string;
  query: string;
}

/** Splits by hand: a URL parser would drop a name such as "%2e" and turn "\" into "/". */
export function parseTarget(url: string): Target {
  const relative = url.startsWith("/") ? url : url.replace(/^https?:\/\/[^/?]*/i, "");
  const mark = relative.indexOf("?");
  if (mark < 0) return { path: relative, query: "" };
  return { path: relative.slice(0, mark), query: relative.slice(mark + 1) };
}

/** Recognises `/<name>/<file>` by its second segment, so that no name has to be reserved. */
export function matchFilePath(path: string): { segment: string; file: FileName } | undefined {
  const slash = path.indexOf("/", 1);
  if (slash < 0 || !path.startsWith("/")) return undefined;
  const file = path.slice(slash + 1);
  return isFileName(file) ? { segment: path.slice(1, slash), file } : undefined;
}

/** Whether this URL is a bidirectional stream, whose request may rightly stay open for long. */
export function isBidiStream(url: string): boolean {
  return /^\/grpc\.reflection\.v1(alpha)?\.ServerReflection\/ServerReflectionInfo$/.test(url);
}

/** Node gives each byte of a path as one character, and some clients send UTF-8 unescaped. */
export function decodeSegment(segment: string): string {
  if (!/[%\x80-\xff]/.test(segment)) return segment;
  try {
    return decodeURIComponent(escapeBytes(segment));
  } catch {
    throw new DensysError(
      "invalid_name",
      "the name in the URL is not percent-encoded UTF-8; write % itself as %25",
    );
  }
}

/**
 * Older curl sends a name as typed, which Node's HTTP/1.1 parser refuses. This mends the first
 * bytes of a connection, and so such a client's one request.
 */
export function escapeRequestLine(start: Buffer): Buffer {
  const lineEnd = start.includes("\n") ? start.indexOf("\n") : start.length;
  const line = escapeBytes(start.toString("latin1", 0, lineEnd));
  return Buffer.concat([Buffer.from(line, "latin1"), start.subarray(lineEnd)]);
}

function escapeBytes(text: string): string {
  return text.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
}
