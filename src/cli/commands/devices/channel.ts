// `densys listen` and `densys connect`: an authenticated channel, joined to stdio or to a socket.
// They import the channel's code as they run, since every other command would wait for it too.

import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { type Command, Option } from "commander";
import { forward, reset, splice } from "../../../peer/channel/forward.js";
import type { AllowOptions, Channel, Service } from "../../../peer/index.js";
import { hasCode, messageOf } from "../../../protocol/base/errors.js";
import { quote } from "../../../protocol/base/text.js";
import { explain } from "../../io/failure.js";
import { joinStdio } from "../../io/join-stdio.js";
import { untilInterrupted } from "../../io/lifetime.js";
import { warn } from "../../io/terminal.js";
import { define } from "../common/define.js";
import { type Session, withSession } from "../common/session.js";
import { addDoctorCommand } from "./doctor.js";
import {
  asOption,
  callerName,
  keysOnDisk,
  parseHostAndPort,
  parseLabel,
  parsePort,
  parseService,
  withAllowOptions,
} from "./options.js";
import { isWatched, note, noteCaller, showPath, statusNotes } from "./report.js";
import { addUpCommand } from "./up.js";

interface Way {
  port?: number;
  service?: string;
}

type Local = { host: string; port: number };

export function addChannelCommands(program: Command): void {
  const service = (description: string): Option =>
    new Option("--service <label>", description).argParser(parseLabel).conflicts("port");
  const listen = define(
    program,
    "listen <name>",
    "wait for a peer, and join it to stdin and stdout",
    [
      "densys listen desk --allow laptop < /dev/null > photos.tar",
      "densys listen desk --port 7022 --allow laptop --allow phone --forward localhost:22",
    ],
  );
  withAllowOptions(listen)
    .addOption(service("listen under this label, beside other listeners of the name"))
    .option("--port <number>", "use this TCP port and no relay; 0 takes a free one", (text) =>
      parsePort(text, 0),
    )
    .option("--forward <host:port>", "keep running, and join each caller to this", parseService)
    .action(withSession(runListen));

  define(program, "connect <peer>", "call a device by name, and join it to stdin and stdout", [
    "tar c photos | densys connect desk",
    "densys connect desk --service web --local 8080",
    "densys connect desk --port 7000 --as laptop < photos.tar",
  ])
    .addOption(asOption())
    .addOption(service("call this service of the peer"))
    .option("--port <number>", "call this TCP port, and use no relay", (text) => parsePort(text, 1))
    .option("--local <[host:]port>", "keep running, and join each connection here", parseLocal)
    .action(withSession(runConnect));

  addUpCommand(program);
  addDoctorCommand(program);
}

async function runConnect(
  session: Session,
  peer: string,
  { local, ...options }: Way & { as?: string; local?: Local },
): Promise<void> {
  const as = await callerName(session, options.as);
  const owner = await keysOnDisk(session, as);
  const { connect } = await import("../../../peer/channel/connect.js");
  const call = (signal?: AbortSignal): Promise<Channel> =>
    connect(peer, { ...session.options, ...options, as, owner, signal, onWarning: warn });
  if (local) return serveLocally(session, peer, local, call);
  const channel = await call();
  const isNew = options.port === undefined;
  if (isNew) showPath(session, channel);
  await joinStdio(channel, isNew && isWatched(session));
}

/** Opens a channel for each connection to a port of this device, until it is interrupted. */
async function serveLocally(
  session: Session,
  peer: string,
  local: Local,
  call: (signal: AbortSignal) => Promise<Channel>,
): Promise<void> {
  // A misspelt name shows now. A call could not show more without using up a listener's one turn.
  await session.client.resolve(peer);
  const interrupted = untilInterrupted();
  const open = new Set<Socket>();
  let shown: string | undefined;
  const server = createServer({ allowHalfOpen: true, noDelay: true }, async (socket) => {
    const left = new AbortController();
    open.add(socket.on("error", () => {}));
    socket.on("close", () => {
      open.delete(socket);
      left.abort();
    });
    try {
      const channel = await call(left.signal);
      if (socket.destroyed) return channel.cut();
      if (channel.path !== shown) showPath(session, channel);
      shown = channel.path;
      splice(channel, socket);
    } catch (error) {
      if (!socket.destroyed) warn(explain(error));
      reset(socket);
    }
  });
  await once(server.listen(local), "listening").catch((cause) => {
    const why = hasCode(cause, "EADDRINUSE") ? "it is in use" : messageOf(cause);
    throw new Error(`cannot listen on port ${local.port} of ${quote(local.host)}: ${why}`);
  });
  server.on("error", (error) => warn(messageOf(error)));
  const { address, port } = server.address() as AddressInfo;
  const place = `${address.includes(":") ? `[${address}]` : address}:${port}`;
  note(session, { event: "forwarding", peer, address, port }, `${place} leads to ${quote(peer)}`);
  if (!interrupted.aborted) await once(interrupted, "abort");
  server.close();
  for (const socket of open) socket.destroy(interrupted.reason);
}

async function runListen(
  session: Session,
  name: string,
  { forward: target, service, ...options }: Way & AllowOptions & { forward?: Service },
): Promise<void> {
  const owner = await keysOnDisk(session, name);
  const { listen } = await import("../../../peer/allow-file.js");
  const isNew = options.port === undefined;
  const open = new Set<Channel>();
  let transfer: Promise<void> | undefined;
  const listener = await listen(name, {
    ...session.options,
    ...options,
    services: service === undefined ? undefined : [service],
    owner,
    onWarning: warn,
    onStatus: statusNotes(session, name),
    onChannel(channel) {
      noteCaller(session, channel);
      open.add(channel.on("close", () => open.delete(channel)));
      if (target) return forward(channel, target, warn);
      transfer = joinStdio(channel, isNew && isWatched(session));
      // It may fail before the listener has closed, and is reported after that.
      transfer.catch(() => {});
      listener.close();
    },
  });
  if (target) untilInterrupted().addEventListener("abort", listener.close);
  const { port } = listener;
  if (!isNew)
    note(
      session,
      { event: "listening", name, port },
      `${quote(name)} is listening on port ${port}`,
    );
  try {
    await listener.closed;
    await transfer;
  } finally {
    for (const channel of open) channel.cut();
  }
}

function parseLocal(text: string): Local {
  return parseHostAndPort(/^\d+$/.test(text) ? `127.0.0.1:${text}` : text, 0);
}
