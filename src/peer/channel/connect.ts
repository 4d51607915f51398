import { once } from "node:events";
import { connect as connectTls, type TLSSocket } from "node:tls";
import { concatBytes, toBytes } from "../../protocol/base/bytes.js";
import { type PublicKey, verifySignature } from "../../protocol/base/eddsa.js";
import { DensysError, messageOf } from "../../protocol/base/errors.js";
import { SIGNATURE_BYTES } from "../../protocol/base/limits.js";
import { nameArgument, quote } from "../../protocol/base/text.js";
import { type FoldedName, foldName } from "../../protocol/names/name.js";
import { callerProof, listenerProof } from "../../protocol/signing/channel-proof.js";
import { unreachablePeer } from "../net/unreachable.js";
import { Channel } from "./channel.js";
import {
  checkPort,
  exportedBy,
  HANDSHAKE_MS,
  linkOver,
  readExactly,
  STEP_TIMEOUT_MS,
  signProof,
  TLS_OPTIONS,
  VERDICT,
  within,
} from "./handshake.js";
import { KeyWatch } from "./key-watch.js";
import { type Owner, type PeerOptions, Peers } from "./peers.js";

export interface ConnectOptions extends PeerOptions {
  port: number;
  /** Your name, which the peer has to allow. */
  as: string;
  owner: Owner;
}

/** Opens a channel to the device that has the name `peer`, at the address that it has announced. */
export async function connect(peer: string, options: ConnectOptions): Promise<Channel> {
  const [listener, caller, { port }] = [foldName(peer), foldName(options.as), options];
  checkPort(port, 1);
  const peers = new Peers(options);
  const [identity, found] = await Promise.all([
    peers.own(caller, options.owner),
    peers.find(listener, "key and address"),
  ]);
  const { owner, address } = found;
  if (!address) {
    throw new DensysError(
      "file_not_found",
      `${quote(peer)} has no address; on that device, run: densys announce ${nameArgument(peer)}`,
    );
  }
  const place = `[${address}]:${port}`;
  // The certificate says nothing. The listener's proof is checked in its place.
  const socket = connectTls({ ...TLS_OPTIONS, host: address, port, rejectUnauthorized: false });
  socket.on("error", () => {});
  try {
    await within(STEP_TIMEOUT_MS, socket, () => once(socket, "connect")).catch(async (cause) => {
      throw await unreachablePeer(peer, { address, port }, cause);
    });
    const exported = await checkListener(socket, listener, owner).catch(
      failAs(
        "not_verified",
        `whoever answers at ${place} did not prove to be ${quote(peer)}`,
        "nothing was sent; check the port, and that the device has announced its address",
      ),
    );
    const name = toBytes(caller);
    const signature = signProof(identity, callerProof(caller, listener, exported));
    socket.write(concatBytes(Uint8Array.of(name.length), name, signature));
    const [verdict] = await within(HANDSHAKE_MS, socket, () => readExactly(socket, 1)).catch(
      failAs("unreachable", `${quote(peer)} did not take the call`, "try again"),
    );
    if (verdict !== VERDICT.admitted) throw refusal(verdict, listener, caller);
    const channel = new Channel(linkOver(socket), listener);
    new KeyWatch(peers).add(channel, found);
    return channel;
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

async function checkListener(
  socket: TLSSocket,
  name: FoldedName,
  owner: PublicKey,
): Promise<Uint8Array> {
  await within(STEP_TIMEOUT_MS, socket, () => once(socket, "secureConnect"));
  const exported = exportedBy(socket);
  const signature = await within(HANDSHAKE_MS, socket, () => readExactly(socket, SIGNATURE_BYTES));
  if (verifySignature(owner, listenerProof(name, exported), signature)) return exported;
  throw new Error("it has another name or key");
}

function failAs(reason: "unreachable" | "not_verified", what: string, advice: string) {
  return (cause: Error & { library?: string }): never => {
    const why = cause.library ? "it speaks another protocol" : messageOf(cause);
    throw new DensysError(reason, `${what}: ${why}; ${advice}`, { cause });
  };
}

function refusal(verdict: number | undefined, listener: string, caller: string): DensysError {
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
