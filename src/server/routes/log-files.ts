import { parseTilePath } from "../../protocol/log/tiles.js";
import {
  isRead,
  type Request,
  type Response,
  refuseMethod,
  send,
  sendError,
  sendPreflight,
  sendText,
} from "../base/exchange.js";
import type { Services } from "../base/services.js";

const METHODS = "GET, HEAD, OPTIONS";
const LOG_FILE = /^\/log\/([0-9a-f]{8})\/(.*)$/;

const CHANGING = { "cache-control": "no-cache" };
const TILE_HEADERS = {
  "content-type": "application/octet-stream",
  "x-content-type-options": "nosniff",
  "cache-control": "public, max-age=31536000, immutable",
  "access-control-allow-origin": "*",
};

/** Call it after ruling out /log/key, /log/pki and /log/gua, which belong to the name "log". */
export function isLogPath(path: string): boolean {
  return path.startsWith("/log/");
}

/** `/log/policy`, and the checkpoint and tiles under `/log/<key id>/` (c2sp.org/tlog-tiles). */
export async function serveLogFile(
  { phonebook: { log }, sources, telemetry }: Services,
  request: Request,
  response: Response,
  path: string,
): Promise<void> {
  if (request.method === "OPTIONS") return sendPreflight(request, response, METHODS);
  if (!isRead(request)) return refuseMethod(response, METHODS);
  const startedAt = performance.now();
  const [, logId = "", file = ""] = LOG_FILE.exec(path) ?? [];
  const tile = parseTilePath(file);
  try {
    const source = sources.of(request);
    let content: string | Uint8Array | undefined;
    if (path === "/log/policy") content = await log.policy(source);
    else if (file === "checkpoint") content = await log.checkpoint(source, logId);
    else if (tile) content = await log.tile(source, logId, tile);

    if (typeof content === "string") sendText(response, 200, content, CHANGING);
    else if (content)
      send(response, 200, { ...TILE_HEADERS, "content-length": content.length }, content);
    else sendText(response, 404, "the log has no such file; /log/policy gives the id of its key");
    telemetry.finished("rest", "log", startedAt);
  } catch (error) {
    sendError(response, error);
    telemetry.finished("rest", "log", startedAt, error);
  }
}
