// A service is a short label that takes the place of a port number.

import { DensysError } from "../base/errors.js";
import { quote } from "../base/text.js";

export const DEFAULT_SERVICE = "";
/** Its listener gives the device's ssh host keys to those whom it admits. */
export const SSH_SERVICE = "ssh";
const MAX_SERVICES = 32;
const LABEL = /^(?:[a-z0-9](?:[a-z0-9-]{0,30}[a-z0-9])?)?$/i;

/** The label in lower case, in which it is compared and signed. */
export function foldService(label: string): string {
  if (typeof label === "string" && LABEL.test(label)) return label.toLowerCase();
  throw new DensysError(
    "malformed_request",
    `${quote(String(label))} cannot be a service; use up to 32 letters a to z, digits and inner hyphens`,
  );
}

/** One listener's services, without repeats. */
export function foldServices(labels: string[]): string[] {
  if (labels.length >= 1 && labels.length <= MAX_SERVICES)
    return [...new Set(labels.map(foldService))];
  throw new DensysError(
    "malformed_request",
    `a listener has 1 to ${MAX_SERVICES} services, not ${labels.length}`,
  );
}
