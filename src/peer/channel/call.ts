// What a call through the relay adds to the handshake: the service, the host keys, and the choice
// of a path. docs/channel.md has its bytes.

import { createHmac, timingSafeEqual } from "node:crypto";
import type { Socket } from "node:net";
import type { TLSSocket, TlsOptions } from "node:tls";
import { sleep } from "../../client/net/connection.js";
import { formatSshKey, parseSshKey } from "../../protocol/records/ssh-host-keys.js";
import { parseCandidates, shareFamily } from "../direct/candidates.js";
import { Punch } from "../direct/punch.js";
import type { RelayStream } from "../relay/link.js";
import type { Link } from "./channel.js";
import {
  acceptTls,
  exportedBy,
  linkOver,
  readExactly,
  STEP_TIMEOUT_MS,
  secured,
  startTls,
  within,
} from "./handshake.js";

const MAX_HOST_KEYS = 16;
/** For a handshake that is under way when the dialling ends. */
const LATE_HANDSHAKE_MS = 2000;
const TAG_BYTES = 32;
/** The caller's choice of a path. Direct connections are numbered from 1. */
const RELAYED = 0;

/** A call whose caller has been admitted. */
export interface AdmittedCall {
  stream: RelayStream;
  /** The TLS connection inside the stream. */
  relayed: TLSSocket;
  /** Whether this end may reveal its addresses. */
  direct: boolean;
}

interface Connection {
  number: number;
  tcp: Socket;
  socket: TLSSocket;
}

/** The caller's side. */
export async function choosePath(call: AdmittedCall): Promise<{ link: Link; hostKeys: string[] }> {
  const { relayed } = call;
  const offer = await readMessage(relayed);
  const hostKeys = hostKeysIn(offer.hostKeys);
  if (!call.direct || !offer.candidates) return { link: linkOver(relayed, "relayed"), hostKeys };
  const winner = await firstDirect(call, offer.candidates);
  if (relayed.destroyed) {
    winner?.socket.destroy();
    throw relayed.errored ?? new Error("it hung up");
  }
  relayed.write(Uint8Array.of(winner?.number ?? RELAYED));
  if (!winner) return { link: linkOver(relayed, "relayed"), hostKeys };
  // The listener hangs up once it has read the choice.
  relayed.resume();
  winner.socket.once("close", () => relayed.destroy());
  return { link: linkOver(winner.socket), hostKeys };
}

async function firstDirect(
  { stream, relayed }: AdmittedCall,
  offered: unknown,
): Promise<Connection | undefined> {
  const tag = tagger(relayed);
  const handshakes: Promise<unknown>[] = [];
  const over = new AbortController();
  let winner: Connection | undefined;
  const shakeHands = async (tcp: Socket): Promise<void> => {
    const socket = startTls(tcp);
    await secured(socket);
    socket.write(tag("caller", socket));
    const answer = await readExactly(socket, TAG_BYTES + 1);
    if (!timingSafeEqual(answer.subarray(0, TAG_BYTES), tag("listener", socket))) return;
    winner ??= { number: answer.readUInt8(TAG_BYTES), tcp, socket };
    finish();
  };
  const punch = new Punch(stream, (tcp) => handshakes.push(shakeHands(tcp).catch(() => {})));
  const finish = (): void => {
    over.abort();
    punch.close(winner?.tcp);
  };
  try {
    const [ours, theirs] = [await punch.listen(), parseCandidates(offered)];
    relayed.once("close", finish).write(message(ours));
    if (shareFamily(ours, theirs)) await punch.dial(theirs);
    await Promise.race([Promise.all(handshakes), sleep(LATE_HANDSHAKE_MS, over.signal)]);
    return winner;
  } finally {
    relayed.off("close", finish);
    finish();
  }
}

/** The listener's side. */
export async function offerPaths(
  { stream, relayed, direct }: AdmittedCall,
  lines: string[],
  tls: TlsOptions,
): Promise<Link> {
  const hostKeys = hostKeysIn(lines);
  if (!direct) {
    relayed.write(message({ hostKeys }));
    return linkOver(relayed, "relayed");
  }
  const tag = tagger(relayed);
  const proved: Connection[] = [];
  const shakeHands = async (tcp: Socket): Promise<void> => {
    const socket = await acceptTls(tcp, tls);
    if (!timingSafeEqual(await readExactly(socket, TAG_BYTES), tag("caller", socket))) return;
    const number = proved.length + 1;
    proved.push({ number, tcp, socket });
    socket.write(Buffer.concat([tag("listener", socket), Uint8Array.of(number)]));
  };
  const punch = new Punch(stream, (tcp) => void shakeHands(tcp).catch(() => {}));
  let winner: Connection | undefined;
  try {
    relayed.write(message({ hostKeys, candidates: await punch.listen() }));
    void punch.dial(parseCandidates(await readMessage(relayed)));
    const [choice] = await within(STEP_TIMEOUT_MS, relayed, () => readExactly(relayed, 1));
    if (choice === RELAYED) return linkOver(relayed, "relayed");
    winner = proved.find(({ number }) => number === choice);
    if (!winner || winner.socket.destroyed) throw new Error("it hung up");
    relayed.destroy();
    return linkOver(winner.socket);
  } finally {
    punch.close(winner?.tcp);
  }
}

/**
 * Only the two proved ends of the relayed connection know its secret, so a tag shows both who is on
 * a direct connection and for which call. It covers that connection's export, and fits no other.
 */
function tagger(relayed: TLSSocket): (role: "caller" | "listener", direct: TLSSocket) => Buffer {
  const secret = relayed.exportKeyingMaterial(32, "EXPORTER-densys-call-1", Buffer.alloc(0));
  return (role, direct) =>
    createHmac("sha256", secret).update(role).update(exportedBy(direct)).digest();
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
