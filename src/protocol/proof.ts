/** The bound signature that stored a file. */
export interface Proof {
  operation: "put" | "rotate";
  revision: number;
  signature: Uint8Array;
}
