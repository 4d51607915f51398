import { baseUrlOf } from "../client/connection.js";
import { Densys, type DensysOptions, type Identity } from "../client/index.js";
import { DensysError } from "../protocol/errors.js";
import { quote } from "../protocol/text.js";
import { type Announcement, Announcer } from "./announcer.js";
import type { RouteChoice } from "./route.js";

export type { Announcement };

export interface AnnounceOptions extends Omit<DensysOptions, "transport">, RouteChoice {
  onWarning?(warning: string): void;
}

/** Publishes this device's IPv6 address in the name's `gua`, and sends the update from it. */
export async function announce(
  name: string,
  owner: Identity,
  options: AnnounceOptions,
): Promise<Announcement> {
  let announced: Announcement | undefined;
  const { pins = new Map(), onWarning = () => {} } = options;
  await new Announcer(
    {
      server: baseUrlOf(options.server),
      clientWith: (more) => new Densys({ ...options, pins, skipLog: true, ...more }),
      identities: async () => [owner],
      async setAside() {
        throw new DensysError("not_verified", `the text in gua of ${quote(name)} has no proof`);
      },
      onAnnounced(announcement) {
        announced = announcement;
      },
      onWarning,
    },
    [name],
    options,
  ).publishOnce();
  return announced as Announcement;
}
