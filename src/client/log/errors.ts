import { Code, ConnectError } from "@connectrpc/connect";
import type { DensysError } from "../../protocol/errors.js";
import { TrustError } from "../trust/trust-error.js";

/** How a server without a log answers its methods. */
export function isUnimplemented({ cause }: DensysError): boolean {
  return cause instanceof ConnectError && cause.code === Code.Unimplemented;
}

export function noLog(name: string): TrustError {
  return new TrustError(name, "no_log", "this server keeps no log; ask its operator to upgrade it");
}

export function logVanished(name: string): TrustError {
  const message =
    "this server is known to keep a log, and shows none; if it is being upgraded, try again";
  return new TrustError(name, "log_vanished", message);
}

export function logChanged(name: string, offeredPolicy: string): TrustError {
  const message =
    "the server has another log or other witnesses than the ones known here; ask its operator why";
  return new TrustError(name, "log_changed", message, undefined, { policy: offeredPolicy });
}
