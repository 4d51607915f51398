import { once } from "node:events";
import { connect as connectTls, type TLSSocket } from "node:tls";
import type { Identity } from "../../client/index.js";
import { concatBytes, toBytes } from "../../protocol/base/bytes.js";
import { verifySignature } from "../../protocol/base/eddsa.js";
import { DensysError, messageOf } from "../../protocol/base/errors.js";
import { SIGNATURE_BYTES } from "../../protocol/base/limits.js";
import { nameArgument, quote } from "../../protocol/base/text.js";
import { type FoldedName, foldName } from "../../protocol/names/name.js";
import { DEFAULT_SERVICE, foldService } from "../../protocol/relay/service.js";
import { callerProof, listenerProof } from "../../protocol/signing/channel-proof.js";
import { unreachablePeer } from "../net/unreachable.js";
import { dial } from "../relay/link.js";
import type { RelayStream } from "../relay/stream.js";
import { choosePath, message } from "./call.js";
import { Channel } from "./channel.js";
import {
  checkPort,
  destroyOn,
  exportedBy,
  HANDSHAKE_MS,
  linkOver,
  readExactly,
  STEP_TIMEOUT_MS,
  secured,
  signProof,
  startTls,
  TLS_OPTIONS,
  VERDICT,
  within,
} from "./handshake.js";
import { KeyWatch } from "./key-watch.js";
import { type Owner, type Peer, type PeerOptions, Peers } from "./peers.js";

export interface ConnectOptions extends PeerOptions {
  /** Calls this port at the peer's announced address, and never uses the relay. */
  port?: number | undefined;
  /** Without a port: which of the peer's services to call. */
  service?: string | undefined;
  /** Without a port: false keeps to the relay, and the peer learns none of your addresses. */
  direct?: boolean | undefined;
  /** Your name, which the peer has to allow. */
  as: string;
  owner: Owner;
  /** Ends the attempt, but not a channel that has been returned. */
  signal?: AbortSignal | undefined;
}

interface Attempt {
  /** The listener's name as it was given. */
  peer: string;
  listener: FoldedName;
  caller: FoldedName;
  identity: Identity;
  found: Peer;
  /** Aborts if the attempt fails or is given up. */
  failed: AbortSignal;
}

/** Opens a channel to the device that has the name `peer`. */
export async function connect(peer: string, options: ConnectOptions): Promise<Channel> {
  const [listener, caller, { server, port, signal }] = [
    foldName(peer),
    foldName(options.as),
    options,
  ];
  const service = foldService(options.service ?? DEFAULT_SERVICE);
  if (port !== undefined) checkPort(port, 1, [service]);
  signal?.throwIfAborted();
  const peers = new Peers(options);
  const failure = new AbortController();
  const giveUp = (): void => failure.abort(signal?.reason);
  signal?.addEventListener("abort", giveUp);
  const open = async (): Promise<Channel> => {
    const own = peers.own(caller, options.owner);
    // The relay is dialled during the lookup. Nothing goes to the peer before that has passed.
    const stream =
      port === undefined
        ? own.then((identity) =>
            dial({ server, name: caller, identity, listener, service, signal: failure.signal }),
          )
        : undefined;
    stream?.then(
      (dialled) => destroyOn(failure.signal, dialled),
      () => {},
    );
    const [identity, found] = await Promise.all([
      own,
      peers.find(listener, stream ? "key" : "key and address"),
    ]);
    failure.signal.throwIfAborted();
    const attempt = { peer, listener, caller, identity, found, failed: failure.signal };
    const channel = await (stream
      ? callService(attempt, await stream, service, options.direct ?? true)
      : callPort(attempt, port as number));
    destroyOn(failure.signal, channel);
    new KeyWatch(peers).add(channel, found);
    return channel;
  };
  try {
    return await new Promise<Channel>((resolve, reject) => {
      failure.signal.addEventListener("abort", () => reject(failure.signal.reason));
      open().then(resolve, reject);
    });
  } catch (error) {
    failure.abort();
    throw error;
  } finally {
    signal?.removeEventListener("abort", giveUp);
  }
}

async function callPort(attempt: Attempt, port: number): Promise<Channel> {
  const { peer } = attempt;
  const { address } = attempt.found;
  if (!address) {
    throw new DensysError(
      "file_not_found",
      `${quote(peer)} has no address; on that device, run: densys announce ${nameArgument(peer)}`,
    );
  }
  // The certificate says nothing. The listener's proof is checked in its place.
  const socket = connectTls({ ...TLS_OPTIONS, host: address, port, rejectUnauthorized: false });
  destroyOn(
    attempt.failed,
    socket.on("error", () => {}),
  );
  await within(STEP_TIMEOUT_MS, socket, () => once(socket, "connect")).catch(async (cause) => {
    throw await unreachablePeer(peer, { address, port }, cause);
  });
  const exported = await checkListener(socket, attempt).catch(
    failAs(
      "not_verified",
      `whoever answers at [${address}]:${port} did not prove to be ${quote(peer)}`,
      "nothing was sent; check the port, and that the device has announced its address",
    ),
  );
  await beAdmitted(socket, attempt, exported);
  return new Channel(linkOver(socket), attempt.listener);
}

async function callService(
  attempt: Attempt,
  stream: RelayStream,
  service: string,
  direct: boolean,
): Promise<Channel> {
  const { peer, listener, failed: signal } = attempt;
  const socket = startTls(stream);
  destroyOn(signal, socket);
  const dropped = failAs("unreachable", `the call to ${quote(peer)} broke off`, "try again");
  const exported = await checkListener(socket, attempt).catch((cause) => {
    // A call that was cut says nothing about who had answered.
    if (!(cause instanceof WrongProof || cause.library)) return dropped(cause);
    const what = `whoever answers at the relay did not prove to be ${quote(peer)}`;
    return failAs("not_verified", what, "nothing was sent")(cause);
  });
  await beAdmitted(socket, attempt, exported, message({ service, direct }));
  const { link, hostKeys } = await choosePath({ stream, relayed: socket, direct }).catch(dropped);
  return new Channel(link, listener, { service, hostKeys });
}

async function beAdmitted(
  socket: TLSSocket,
  { peer, listener, caller, identity }: Attempt,
  exported: Uint8Array,
  ...request: Uint8Array[]
): Promise<void> {
  const name = toBytes(caller);
  const signature = signProof(identity, callerProof(caller, listener, exported));
  socket.write(concatBytes(Uint8Array.of(name.length), name, signature, ...request));
  const [verdict] = await within(HANDSHAKE_MS, socket, () => readExactly(socket, 1)).catch(
    failAs("unreachable", `${quote(peer)} did not take the call`, "try again"),
  );
  if (verdict !== VERDICT.admitted) throw refusal(verdict, listener, caller);
}

class WrongProof extends Error {}

async function checkListener(socket: TLSSocket, { listener, found }: Attempt): Promise<Uint8Array> {
  await secured(socket);
  const exported = exportedBy(socket);
  const signature = await within(HANDSHAKE_MS, socket, () => readExactly(socket, SIGNATURE_BYTES));
  if (verifySignature(found.owner, listenerProof(listener, exported), signature)) return exported;
  throw new WrongProof("it has another name or key");
}

function failAs(reason: "unreachable" | "not_verified", what: string, advice: string) {
  return (cause: Error & { library?: string }): never => {
    const why = cause.library ? "it speaks another protocol" : messageOf(cause);
    throw new DensysError(reason, `${what}: ${why}; ${advice}`, { cause });
  };
}

function refusal(verdict: number | undefined, listener: string, caller: string): DensysError {
  if (verdict === VERDICT.misrouted) {
    return new DensysError(
      "not_verified",
      `the relay told ${quote(listener)} of another caller or service than this call's; nothing was sent`,
    );
  }
  if (verdict === VERDICT.busy) {
    return new DensysError(
      "unavailable",
      `${quote(listener)} has too many channels open, in all or from ${quote(caller)}; close some, or try again later`,
    );
  }
  return verdict === VERDICT.cannotCheck
    ? new DensysError(
        "unavailable",
        `${quote(listener)} cannot look up ${quote(caller)} in the phonebook; try again later`,
      )
    : new DensysError(
        "not_admitted",
        `${quote(listener)} refused ${quote(caller)}; it has to allow that name, and the key here has to be the name's present one`,
      );
}
