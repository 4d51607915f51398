// What a call through the relay adds to the handshake: the service, the host keys, and the choice
// of a path. docs/channel.md has its bytes.

import type { TLSSocket } from "node:tls";
import { formatSshKey, parseSshKey } from "../../protocol/records/ssh-host-keys.js";
import type { Link } from "./channel.js";
import { linkOver, readExactly, STEP_TIMEOUT_MS, within } from "./handshake.js";

export const SSH_SERVICE = "ssh";
const MAX_HOST_KEYS = 16;

/** The caller's side, once it is admitted. */
export async function choosePath(relayed: TLSSocket): Promise<{ link: Link; hostKeys: string[] }> {
  const offer = await readMessage(relayed);
  return { link: linkOver(relayed, "relayed"), hostKeys: hostKeysIn(offer.hostKeys) };
}

/** The listener's side, once it has admitted the caller. */
export async function offerPaths(relayed: TLSSocket, hostKeys: string[]): Promise<Link> {
  relayed.write(message({ hostKeys: hostKeysIn(hostKeys) }));
  return linkOver(relayed, "relayed");
}

/** Each as `TYPE BASE64` and nothing else, since they end up in ssh's known hosts. */
function hostKeysIn(lines: unknown): string[] {
  return (Array.isArray(lines) ? lines : [])
    .flatMap((line) => (typeof line === "string" && parseSshKey(line)) || [])
    .slice(0, MAX_HOST_KEYS)
    .map(formatSshKey);
}

export function message(fields: object): Buffer {
  const bytes = Buffer.from(`\0\0${JSON.stringify(fields)}`);
  bytes.writeUInt16BE(bytes.length - 2);
  return bytes;
}

export function readMessage(socket: TLSSocket): Promise<Record<string, unknown>> {
  return within(STEP_TIMEOUT_MS, socket, async () => {
    const length = (await readExactly(socket, 2)).readUInt16BE();
    const text = length > 0 ? (await readExactly(socket, length)).toString() : "";
    try {
      return { ...JSON.parse(text) };
    } catch {
      throw new Error("it broke the protocol");
    }
  });
}
