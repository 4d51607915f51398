// The two ways to a device's sshd, its published address and its service "ssh", and the host keys
// that count. The channel's code is loaded only once it is needed, as ssh runs this at each login.

import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { sleep } from "../../../client/net/connection.js";
import type { Channel } from "../../../peer/index.js";
import { type Location, locateSshd, NoHostKeys } from "../../../peer/locate.js";
import { unreachablePeer } from "../../../peer/net/unreachable.js";
import { DensysError, hasReason } from "../../../protocol/base/errors.js";
import { quote } from "../../../protocol/base/text.js";
import { parseSshKey, type SshHostKey } from "../../../protocol/records/ssh-host-keys.js";
import { SSH_SERVICE } from "../../../protocol/relay/service.js";
import { explain, UsageError } from "../../io/failure.js";
import { warn } from "../../io/terminal.js";
import { isProtected } from "../../keys/key-file.js";
import type { Session } from "../common/session.js";
import { callerName, keysOnDisk } from "./options.js";

/** For the TCP connection, where the system would wait two minutes. */
export const CONNECT_SECONDS = 10;
/** RFC 8305's head start. An address that answers within it spares the login the channel. */
const HEAD_START_MS = 250;

export interface Login {
  session: Session;
  name: string;
  as?: string | undefined;
}

/** The keys of a verified `gua` with its address, or else those that the device proves in a channel. */
export async function findSshd(
  login: Login,
): Promise<{ address?: string; hostKeys: SshHostKey[] }> {
  const published = await findPublished(login);
  if (!(published instanceof NoHostKeys)) return published;
  const channel = await call(login, { direct: false }).catch((error) => {
    throw neither(published, error);
  });
  // So that the device sees a call that has ended, and not one that was cut.
  await once(channel.end().resume(), "close").catch(() => {});
  const hostKeys = channel.hostKeys.flatMap((line) => parseSshKey(line) ?? []);
  if (hostKeys.length > 0) return { hostKeys };
  throw new DensysError(
    "file_not_found",
    `${quote(login.name)} gives no ssh host key; on that device, run densys up with --ssh`,
  );
}

/** Whichever way answers first. */
export async function reachSshd(login: Login, port: number): Promise<Socket | Channel> {
  const published = await findPublished(login);
  if (published instanceof NoHostKeys)
    return call(login, {}).catch((error) => Promise.reject(neither(published, error)));
  const settled = new AbortController();
  const { signal } = settled;
  const byAddress = dial(login.name, { address: published.address, port }, CONNECT_SECONDS, signal);
  const byChannel = (async () => {
    const addressDone = byAddress.catch(() => {});
    await Promise.race([addressDone, sleep(HEAD_START_MS, signal)]);
    // A prompt of ours must not run into one of ssh's.
    if (!signal.aborted && (await needsPrompt(login))) await addressDone;
    if (await Promise.race([addressDone, undefined])) settled.abort();
    signal.throwIfAborted();
    return call(login, { signal });
  })();
  try {
    const winner = await Promise.any([byAddress, byChannel]);
    for (const way of [byAddress, byChannel])
      way.then((other) => other === winner || other.destroy()).catch(() => {});
    return winner;
  } catch (error) {
    const [addressError, channelError] = (error as AggregateError).errors;
    throw neither(addressError, channelError);
  } finally {
    settled.abort();
  }
}

function findPublished({ session, name }: Login): Promise<Location | NoHostKeys> {
  return locateSshd(session.client, name).catch((error) =>
    error instanceof NoHostKeys ? error : Promise.reject(error),
  );
}

export async function dial(
  name: string,
  { address, port }: { address: string; port: number },
  seconds: number,
  signal?: AbortSignal,
): Promise<Socket> {
  const socket = connect({ host: address, port, noDelay: true, keepAlive: true });
  const timer = setTimeout(() => socket.destroy(new Error("no answer")), seconds * 1000);
  try {
    await once(socket, "connect", { signal });
    return socket;
  } catch (error) {
    socket.destroy();
    throw await unreachablePeer(name, { address, port }, error);
  } finally {
    clearTimeout(timer);
  }
}

async function call(
  { session, name, as: given }: Login,
  options: { direct?: boolean; signal?: AbortSignal },
): Promise<Channel> {
  const as = await callerName(session, given);
  const owner = await keysOnDisk(session, as);
  const { connect } = await import("../../../peer/channel/connect.js");
  const service = SSH_SERVICE;
  return connect(name, { ...session.options, ...options, as, owner, service, onWarning: warn });
}

async function needsPrompt({ session, as }: Login): Promise<boolean> {
  const keys = await session.savedKeys(await callerName(session, as));
  return !session.passphrases.supplied && keys.some(isProtected);
}

/** Both causes. The exit code is the address's, unless the channel got as far as the device. */
function neither(byAddress: DensysError, byChannel: unknown): DensysError {
  const isAbsent = byChannel instanceof UsageError || hasReason(byChannel, "no_answer", "no_relay");
  const { reason } = isAbsent || !(byChannel instanceof DensysError) ? byAddress : byChannel;
  return new DensysError(
    reason,
    `${byAddress.message}. Nor is there a channel, which densys up --ssh offers: ${explain(byChannel)}`,
  );
}
