// The protocol's numbers. Limits that protect a server are in src/phonebook/limits/.

export const DAY_MS = 86_400_000;

export const KEY_BYTES = 32;
export const SIGNATURE_BYTES = 64;
export const REGISTRATION_ID_BYTES = 16;

export const MAX_NAME_BYTES = 255;
export const MAX_FILE_BYTES = 4096;
/** Room for a full-size key as UTF-16 armour, with some text around it. */
export const MAX_ARMORED_BYTES = 16_384;

/** Lookups in a BatchGet, names in a Watch, and changes on a page of key history. */
export const MAX_BATCH = 100;

export const UNDO_DAYS = 30;
export const CHALLENGE_LIFETIME_MS = 600_000;
export const WATCH_HEARTBEAT_MS = 20_000;
