// Admission control for RPCs, on both the Connect library's path and the short path. A call is
// charged to its address's rate limit when it arrives. A large message is then charged for the work
// of decompressing and decoding it, and one with too long a list is refused before it is decoded.

import type { DescMessage, DescMethod } from "@bufbuild/protobuf";
import { MethodOptions_IdempotencyLevel } from "@bufbuild/protobuf/wkt";
import { PhonebookService } from "../../../../gen/densys/v1/phonebook_pb.js";
import { Health } from "../../../../gen/grpc/health/v1/health_pb.js";
import { ServerReflection } from "../../../../gen/grpc/reflection/v1/reflection_pb.js";
import type { ArrivalKind } from "../../../phonebook/limits/arrivals.js";
import {
  BYTES_PER_ARRIVAL,
  checkCount,
  VALUES_PER_ARRIVAL,
} from "../../../phonebook/limits/capacity.js";
import type { Refusal } from "../../../protocol/base/errors.js";
import { MAX_BATCH } from "../../../protocol/base/limits.js";
import { MAX_RPC_MESSAGE_BYTES } from "../../base/limits.js";
import { Admission, type Services } from "../../base/services.js";
import type { Caller } from "../../base/source-address.js";
import { decompress } from "./compression.js";
import type { Compression } from "./connect-internals.js";
import { deadlineOf } from "./deadline.js";
import { countBinary, countJson } from "./field-counts.js";

/** The methods whose rate limit does not follow from their idempotency level in the schema. */
const KINDS = new Map<DescMethod, ArrivalKind>([
  [PhonebookService.method.getChallenge, "provisions"],
  [PhonebookService.method.provision, "provisions"],
  [PhonebookService.method.watch, "reads"],
  [ServerReflection.method.serverReflectionInfo, "others"],
  ...Health.methods.map((method) => [method, "probes"] as const),
]);

/** Unless listed above, a method with side effects is a write ("checks"), and any other a read. */
function arrivalKindOf(method: DescMethod): ArrivalKind {
  const isRead = method.idempotency === MethodOptions_IdempotencyLevel.NO_SIDE_EFFECTS;
  return KINDS.get(method) ?? (isRead ? "reads" : "checks");
}

/** A call whose headers are in, and which has been charged for. */
export interface Arrival {
  startedAt: number;
  deadline: number;
  admission: Admission;
  /** Set if the caller is over its rate limit. It resolves after a pause that slows the caller. */
  refusal: Promise<Refusal> | undefined;
}

/** Charges for a call, once, as soon as its headers are in. */
export function arrive(services: Services, caller: Caller, method: DescMethod): Arrival {
  const admission = new Admission(services, caller, arrivalKindOf(method));
  const startedAt = performance.now();
  const refusal = admission.charge()?.catch((error: Refusal) => error);
  return { startedAt, deadline: deadlineOf(caller.headers, startedAt), admission, refusal };
}

/** Decompresses a message, and charges for its bytes even if it turns out to be too large. */
export async function decompressMessage(
  admission: Admission,
  compression: Compression,
  bytes: Uint8Array,
): Promise<Uint8Array> {
  try {
    const message = await decompress(compression, bytes);
    // `checkMessage` will charge for the result. This adds the excess of a padded input over it.
    chargeBytes(admission, bytes.length - message.length);
    return message;
  } catch (error) {
    chargeBytes(admission, MAX_RPC_MESSAGE_BYTES);
    throw error;
  }
}

/**
 * Throws if a list in the message is too long, and charges for the work of decoding it. Returns
 * nothing if the caller can afford that, and otherwise a promise that rejects with the refusal.
 */
export function checkMessage(
  admission: Admission,
  schema: DescMessage,
  format: "binary" | "json",
  bytes: Uint8Array,
): Promise<never> | undefined {
  // Each value takes a byte at least, so most messages are too short to need counting.
  if (bytes.length < Math.min(MAX_BATCH, VALUES_PER_ARRIVAL)) return undefined;
  const paid = chargeBytes(admission, bytes.length);
  const { lists, values } = (format === "json" ? countJson : countBinary)(schema, bytes);
  for (const [field, { items }] of lists) checkCount(items, field.name);
  const rest = Math.floor(values / VALUES_PER_ARRIVAL) - paid;
  return rest > 0 ? admission.charge(rest) : undefined;
}

function chargeBytes(admission: Admission, length: number): number {
  const cost = Math.floor(length / BYTES_PER_ARRIVAL);
  if (cost > 0) admission.owe(cost);
  return cost;
}
