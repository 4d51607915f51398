import type { Scheme } from "./eddsa.js";

/** One entry of a name's public key history. */
export interface KeyChange {
  /** A rotation that both keys signed, one under a bare signature, or the undoing of the latter. */
  kind: "bound" | "bare" | "undo";
  revision: number;
  time: Date;
  previousKey: Uint8Array;
  previousScheme: Scheme;
  /** The new owner key; for a bound rotation, the whole key file that the statement covers. */
  key: Uint8Array;
  scheme: Scheme;
  previousKeySignature: Uint8Array | null;
  keySignature: Uint8Array | null;
}
