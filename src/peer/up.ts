// All that a device keeps running for one name: its listener, its announcer and its check of the log.

import { Densys, type Identity } from "../client/index.js";
import { DensysError } from "../protocol/base/errors.js";
import { quote } from "../protocol/base/text.js";
import { formatSshKey } from "../protocol/records/ssh-host-keys.js";
import { foldService, SSH_SERVICE } from "../protocol/relay/service.js";
import { type ListenerOptions, listen } from "./allow-file.js";
import { type AnnounceOptions, announce } from "./announce/announce.js";
import { readHostKeys, SSHD_FOLDER } from "./announce/host-keys.js";
import type { Channel } from "./channel/channel.js";
import { forward, type Service } from "./channel/forward.js";
import type { Listener } from "./channel/listen.js";
import { keepChecking } from "./log-watch.js";

const LOCAL_SSHD = { host: "localhost", port: 22 };
/** OpenSSH's client speaks at once. This is for one that waits for the server. */
const SSH_GREETING_MS = 2000;

export interface UpOptions
  extends Omit<ListenerOptions, "port" | "host" | "services" | "hostKeys" | "onChannel">,
    Omit<AnnounceOptions, "watch"> {
  /** Where callers of each label are sent. `ssh` or `sshDir` adds the local sshd as "ssh". */
  services?: Record<string, Service> | undefined;
  /** Hears of each admitted caller. The channel is already in use. */
  onChannel?(channel: Channel): void;
}

/** Unlike a listener's, its `close` also cuts the open channels. */
export type RunningDevice = Omit<Listener, "port">;

/** Keeps a device reachable by its name. It resolves once it is, however long the server is away. */
export async function up(name: string, options: UpOptions): Promise<RunningDevice> {
  const { owner, pins = new Map(), onWarning = process.emitWarning } = options;
  const services = servicesOf(options);
  const sshd = services.get(SSH_SERVICE);
  const hostKeys = async (): Promise<string[]> =>
    (await readHostKeys(options.sshDir || SSHD_FOLDER)).map(formatSshKey);
  if (sshd) await hostKeys();
  const open = new Set<Channel>();
  const listener = await listen(name, {
    keepTrying: true,
    ...options,
    pins,
    services: [...services.keys()],
    hostKeys,
    onChannel(channel) {
      open.add(channel.on("close", () => open.delete(channel)));
      const join = (): void =>
        forward(channel, services.get(channel.service) as Service, onWarning);
      if (channel.service === SSH_SERVICE) onceUsed(channel, join);
      else join();
      options.onChannel?.(channel);
    },
  });

  const ended = new AbortController();
  const stop = (): void => {
    ended.abort();
    for (const channel of open) channel.cut();
  };
  listener.closed.then(stop, stop);
  // The published address leads to this machine, so another machine's keys do not belong with it.
  const ssh = sshd !== undefined && isOnThisMachine(sshd);
  announce(name, owner, {
    onNoAddress: () => {},
    ...options,
    pins,
    onWarning,
    ssh,
    sshDir: ssh ? options.sshDir : undefined,
    watch: ended.signal,
    // It fails only by ending before it has had an address.
  }).catch(() => {});
  const client = new Densys({ ...options, pins, retries: 0 });
  const keys = async (): Promise<Identity[]> => (typeof owner === "function" ? owner() : [owner]);
  void keepChecking([name], async () => client.check(name, await keys()), onWarning, ended.signal);
  return { close: listener.close, closed: listener.closed, setAllow: listener.setAllow };
}

function servicesOf({ services = {}, ssh, sshDir }: UpOptions): Map<string, Service> {
  const all = new Map<string, Service>();
  for (const [label, service] of Object.entries(services)) {
    if (all.has(foldService(label)))
      throw new DensysError("malformed_request", `the service ${quote(label)} is given twice`);
    all.set(foldService(label), service);
  }
  if ((ssh || sshDir) && !all.has(SSH_SERVICE)) all.set(SSH_SERVICE, LOCAL_SSHD);
  return all;
}

function isOnThisMachine(service: Service): boolean {
  return "path" in service || /^(localhost|127\.[\d.]+|::1)$/i.test(service.host);
}

/** A caller may want only the host keys, and sshd counts an empty connection as a failed login. */
function onceUsed(channel: Channel, join: () => void): void {
  const decide = (): void => {
    clearTimeout(timer);
    channel.off("data", onData).off("end", onEnd).off("close", decide);
  };
  const onData = (chunk: Buffer): void => {
    decide();
    channel.pause().unshift(chunk);
    join();
  };
  const onEnd = (): void => {
    decide();
    channel.end();
  };
  const timer = setTimeout(() => onData(Buffer.alloc(0)), SSH_GREETING_MS);
  channel.on("data", onData).on("end", onEnd).on("close", decide);
}
