// peer/announce/ keeps a name's `gua` file at this device's IPv6 address and ssh host keys. Other
// text in the file is kept, but never signed unless the present key signed it or this device wrote it.

import { Densys, type DensysOptions } from "../../client/index.js";
import { baseUrlOf } from "../../client/net/connection.js";
import { toHex } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { foldName } from "../../protocol/names/name.js";
import type { Owner } from "../channel/peers.js";
import { type AnnounceChoice, type Announcement, Announcer, type Device } from "./announcer.js";

export type { Announcement };

export interface AnnounceOptions extends Omit<DensysOptions, "transport">, AnnounceChoice {
  /** Keep publishing each change until this aborts. Failures are then warnings, and are retried. */
  watch?: AbortSignal;
  onAnnounced?(announcement: Announcement): void;
  onWarning?(warning: string): void;
  /** Takes a `gua` with unproven text from elsewhere, which is left out. The default refuses to go on. */
  onUnprovenText?(gua: Uint8Array, revision: number): void | Promise<void>;
  /** With `watch`, hears in place of `onWarning` that this network gives no address to publish. */
  onNoAddress?(why: string): void;
}

/**
 * Publishes this device's IPv6 address in the name's `gua`, and sends the update from it. With
 * `watch`, it gives the last announcement once that aborts, and throws if there was none.
 */
export async function announce(
  name: string,
  owner: Owner,
  options: AnnounceOptions,
): Promise<Announcement> {
  foldName(name);
  const { pins = new Map(), watch, onUnprovenText } = options;
  const identities: Device["identities"] =
    typeof owner === "function" ? async () => owner() : async () => [owner];
  let last: Announcement | undefined;
  const device: Device = {
    server: baseUrlOf(options.server),
    clientWith: (more) => new Densys({ ...options, pins, skipLog: true, ...more }),
    identities,
    heldKeys: async () => (await identities(name)).map(({ publicKey }) => toHex(publicKey.key)),
    async saveUnprovenText(_name, gua, revision) {
      if (onUnprovenText) return onUnprovenText(gua, revision);
      throw new DensysError(
        "not_verified",
        `text after the address of ${quote(name)} has no proof and was not written with these pins, so it may be the server's or a thief's; give onUnprovenText to keep a copy and leave it out`,
      );
    },
    onAnnounced(announcement) {
      last = announcement;
      options.onAnnounced?.(announcement);
    },
    onNoAddress: options.onNoAddress,
    onWarning: (warning) => options.onWarning?.(warning),
  };
  const announcer = new Announcer(device, [name], options);
  await (watch ? announcer.keepPublishing(watch) : announcer.publishOnce());
  if (!last) throw watch?.reason;
  return last;
}
