import { BYTES_PER_ARRIVAL } from "../../phonebook/limits/capacity.js";
import { toBytes } from "../../protocol/base/bytes.js";
import { DensysError, type Refusal } from "../../protocol/base/errors.js";
import {
  type Request,
  type Response,
  refuseMethod,
  sendError,
  sendText,
} from "../base/exchange.js";
import { Admission, type Services } from "../base/services.js";
import { readBody } from "../http/body.js";

/** Room for a key with hundreds of certifications: it cannot be stored, but its revocation counts. */
const MAX_FORM_BYTES = 262_144;
/** Looking through a keyring costs more than reading as many bytes of an RPC. */
const BYTES_PER_CHECK = BYTES_PER_ARRIVAL / 16;

/** `/pks/add`, where `gpg --send-keys` posts a form. The answer says what came of each key. */
export async function serveAdd(
  services: Services,
  request: Request,
  response: Response,
): Promise<void> {
  if (request.method !== "POST") return refuseMethod(response, "POST");
  const { phonebook, sources, telemetry } = services;
  const startedAt = performance.now();
  try {
    const body = await readBody(request, MAX_FORM_BYTES, tooLarge);
    await new Admission(services, request, "checks").charge(
      Math.ceil(body.length / BYTES_PER_CHECK),
    );
    const keytext = new URLSearchParams(body.toString()).get("keytext") ?? "";
    const receipts = await phonebook.receivePgpKeys(sources.of(request), toBytes(keytext));
    const lines = receipts.map(
      ({ id, outcome }) => `${id}: ${outcome instanceof Error ? outcome.message : outcome}`,
    );
    // gpg shows the status alone, so one refused key has to fail the request.
    const refusal = receipts
      .map(({ outcome }) => outcome)
      .find((outcome) => typeof outcome !== "string");
    if (refusal) throw new DensysError(refusal.reason, lines.join(". "));
    sendText(response, 200, lines.join("\n"));
    telemetry.finished("hkp", "add", startedAt);
  } catch (error) {
    sendError(response, error);
    telemetry.finished("hkp", "add", startedAt, error);
  }
}

function tooLarge(): Refusal {
  return new DensysError(
    "too_large",
    `the upload is over ${MAX_FORM_BYTES} bytes; send fewer keys, or add --keyserver-options export-minimal`,
  );
}
