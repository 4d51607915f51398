// The rule for which keys may be deleted without `--force`. All keys are in hex.

import { type Entry, UNKNOWN_ID } from "../../client/journal/entries.js";
import { quote } from "../../protocol/base/text.js";

/**
 * What this device and the server know of a name. Read the device's part first, so that a request
 * which arrives in between shows in one part or the other.
 */
export interface NameFacts {
  /** The writes in the journal. Undefined if it is damaged. */
  writes: Entry[] | undefined;
  /** The successor of an unfinished rotation. */
  pending?: string;
  /** The keys of unanswered provisionings that have left the journal. */
  offered: string[];
  /** The keys of unanswered recoveries. A later write does not stop one, but ends its journal entry. */
  recovering: string[];
  pinned?: string;
  /** Undefined if the server gave no answer that its log confirms. */
  server?: {
    /** Absent if the name is free. */
    record?: { registrationId: string; revision: number; owner: string; undoKey?: string };
    formerKeys: string[];
    /** Whether the log has every write that was made here. */
    isLogged: boolean;
  };
}

/** Why deleting these keys could lose the name, if it could. */
export function riskOfForgetting(
  name: string,
  keys: string[],
  { writes, pending, offered, recovering, pinned, server }: NameFacts,
): string | undefined {
  const mayOwn = `so this may be the key that owns ${quote(name)}`;
  if (!server) return `the server did not answer, or its log disagrees, ${mayOwn}`;
  const { record, formerKeys, isLogged } = server;
  const includes = (key: string | undefined): boolean => key !== undefined && keys.includes(key);
  if (includes(record?.owner)) return `this includes the key that owns ${quote(name)}`;
  if (includes(record?.undoKey))
    return `this includes the key that can undo the bare rotation of ${quote(name)}`;
  if (!writes) return `the journal of the changes that were made here is damaged, ${mayOwn}`;

  const unanswered = (what: string): string =>
    `this includes the key of an unfinished ${what} of ${quote(name)}, whose request may still arrive`;
  const isWaiting = (key: string | undefined): boolean =>
    includes(key) && !formerKeys.includes(key as string);
  if ([...offered, ...unansweredProvisionings(writes)].some(isWaiting))
    return unanswered("provisioning");
  if (record && isWaiting(pending)) return unanswered("rotation");
  if (record && recovering.some(isWaiting)) return unanswered("recovery");
  for (const write of writes) {
    if (!record || write.status || write.registrationId !== record.registrationId) continue;
    // A rotation is signed for one revision, and a recovery for whichever is next.
    if (write.revision === undefined) {
      if (isWaiting(successorIn(write))) return unanswered("recovery");
    } else if (write.revision > record.revision && includes(successorIn(write))) {
      return unanswered("rotation");
    }
  }

  // The log confirms an old answer for as long as it lacks a write from here.
  if (!isLogged) return `the log lacks a change that was made here, ${mayOwn}`;
  // Check the pin too, or a lying server could get the user to delete the owner key.
  if (record && includes(pinned))
    return `this includes the key that ${quote(name)} had when it was last checked here`;
  return undefined;
}

/** Such a request is bound to no revision, so it takes effect whenever it finds the name free. */
export function unansweredProvisionings(writes: Entry[]): string[] {
  return writes
    .filter(({ registrationId, status }) => registrationId === UNKNOWN_ID && !status)
    .flatMap((write) => successorIn(write) ?? []);
}

function successorIn({ sets }: Entry): string | undefined {
  return sets?.owner?.match(/[0-9a-f]{64}/)?.[0];
}
