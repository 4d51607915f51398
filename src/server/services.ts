import type { Phonebook } from "../phonebook/phonebook.js";
import type { Sources } from "./source-address.js";
import type { Telemetry } from "./telemetry.js";

/** What the HTTP adapters work with. */
export interface Services {
  phonebook: Phonebook;
  sources: Sources;
  telemetry: Telemetry;
  dnsZone: string | undefined;
}
