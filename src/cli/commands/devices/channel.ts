import { once } from "node:events";
import { type Command, InvalidArgumentError } from "commander";
import type { Identity } from "../../../client/index.js";
import { forward, type Service } from "../../../peer/channel/forward.js";
import { type Channel, connect, listen, type Owner } from "../../../peer/index.js";
import { toHex } from "../../../protocol/base/bytes.js";
import { printable, quote } from "../../../protocol/base/text.js";
import { joinStdio } from "../../io/join-stdio.js";
import { untilInterrupted } from "../../io/lifetime.js";
import { tell, warn } from "../../io/terminal.js";
import { define } from "../common/define.js";
import { type Session, withSession } from "../common/session.js";

// `densys listen` and `densys connect`: an authenticated channel, joined to stdio or a TCP service.

export function addChannelCommands(program: Command): void {
  define(program, "listen <name>", "wait for a peer, and join it to stdin and stdout", [
    "densys listen desk --port 7000 --allow laptop < /dev/null > photos.tar",
    "densys listen desk --port 7022 --allow laptop --allow phone --forward localhost:22",
  ])
    .requiredOption("--port <number>", "the TCP port; 0 takes a free one", (text) =>
      parsePort(text, 0),
    )
    .requiredOption(
      "--allow <peer>",
      "a name that may call; give it once for each",
      (peer: string, earlier: string[] = []) => [...earlier, peer],
    )
    .option("--forward <host:port>", "keep running, and join each caller to this", parseService)
    .action(withSession(runListen));

  define(program, "connect <peer>", "call a device by name, and join it to stdin and stdout", [
    "densys connect desk --port 7000 --as laptop < photos.tar",
    "ssh -o ProxyCommand='densys connect %n --port 7022 --as laptop' desk",
  ])
    .requiredOption("--port <number>", "the port that it listens on", (text) => parsePort(text, 1))
    .requiredOption("--as <name>", "your name, which the peer has to allow")
    .action(withSession(runConnect));
}

async function runConnect(
  session: Session,
  peer: string,
  options: { port: number; as: string },
): Promise<void> {
  const owner = await keysOnDisk(session, options.as);
  await joinStdio(await connect(peer, { ...session.options, ...options, owner, onWarning: warn }));
}

async function runListen(
  session: Session,
  name: string,
  { forward: service, ...options }: { port: number; allow: string[]; forward?: Service },
): Promise<void> {
  // Stdout carries the peer's data, so events go to stderr.
  const note = (json: object, line: string): void =>
    tell(session.json ? printable(JSON.stringify(json)) : line);
  const open = new Set<Channel>();
  let finish!: (work: Promise<unknown>) => void;
  const finished = new Promise((resolve) => {
    finish = resolve;
  });
  const listener = await listen(name, {
    ...session.options,
    ...options,
    owner: await keysOnDisk(session, name),
    onWarning: warn,
    onChannel(channel) {
      const { peer, remoteAddress: address } = channel;
      note({ event: "connected", peer, address }, `${quote(peer)} connected from ${address}`);
      open.add(channel.on("close", () => open.delete(channel)));
      if (service) return forward(channel, service, warn);
      listener.close();
      finish(joinStdio(channel));
    },
  });
  if (service) finish(once(untilInterrupted(), "abort"));
  const { port } = listener;
  note({ event: "listening", name, port }, `${quote(name)} is listening on port ${port}`);
  await finished;
  listener.close();
  for (const channel of open) channel.cut();
}

/** Follows a rotation by another command, and opens the keys again only then. */
async function keysOnDisk(session: Session, name: string): Promise<Owner> {
  let opened: { list: string; identities: [Identity, ...Identity[]] } | undefined;
  const keys = async (): Promise<[Identity, ...Identity[]]> => {
    const list = (await session.savedKeys(name)).map((key) => toHex(key.publicKey.key)).join();
    if (opened?.list !== list) opened = { list, identities: await session.identities(name) };
    return opened.identities;
  };
  await keys();
  return keys;
}

function parsePort(text: string, least: number): number {
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= 65_535) return Number(text);
  throw new InvalidArgumentError(`Give a port from ${least} to 65535.`);
}

function parseService(text: string): Service {
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:\s[\]]+)):(\d+)$/.exec(text) ?? [];
  const host = bracketed ?? plain;
  if (host && port) return { host, port: parsePort(port, 1) };
  throw new InvalidArgumentError("Write it like localhost:22 or [::1]:22.");
}
