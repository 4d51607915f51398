/**
 * A condition that is always true, for deletions that no owner asked for. It tells the log why the
 * name goes, and lets its transaction past the trigger that keeps servers of release 2920059 from
 * deleting a name with a recovery key.
 */
export function removalAs(kind: "expired" | "removed"): string {
  return `set_config('densys.removes_recoverable', 'on', true) || set_config('densys.removal', '${kind}', true) <> ''`;
}
