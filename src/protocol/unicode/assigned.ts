import { refuseCharacter } from "../name.js";
import { ASSIGNED } from "./tables.js";

const UNASSIGNED = new RegExp(`[^${ASSIGNED}]`, "u");

/**
 * For new names only, and by our own table so that all servers agree. A later character may fold
 * to something else once it is known.
 */
export function checkAssigned(spelling: string): void {
  refuseCharacter(spelling, UNASSIGNED, "unassigned code point");
}
