import { existsSync, readFileSync } from "node:fs";

// Postgres refuses to run as root, so root hands it to an id that no account has: that needs no
// `postgres` user, and shares nothing with other daemons. Only initdb insists on a real account.
export const POSTGRES_ID = 65_432;
export const NOBODY_ID = 65_534;

export const AS_ROOT: boolean = process.getuid?.() === 0;

/** What root needs to hand Postgres its files, start it, reach its socket and stop it. */
const CAPABILITY_BITS = { CHOWN: 0n, DAC_OVERRIDE: 1n, KILL: 5n, SETGID: 6n, SETUID: 7n };

export function runAs(id: number): { uid?: number; gid?: number } {
  return AS_ROOT ? { uid: id, gid: id } : {};
}

/** In a container, root may lack the capabilities or the ids to run Postgres as another user. */
export function checkRootCanSwitchUser(): void {
  if (!AS_ROOT) return;
  const refuse = (lack: string): never => {
    throw new Error(
      `Postgres will not run as root, and this root lacks ${lack} to run it as another user; run densys as an ordinary user, or set DATABASE_URL`,
    );
  };
  const effective = /^CapEff:\s*(\w+)/m.exec(aboutSelf("status") ?? "")?.[1];
  const missing = Object.entries(CAPABILITY_BITS)
    .filter(([, bit]) => effective && !((BigInt(`0x${effective}`) >> bit) & 1n))
    .map(([name]) => `CAP_${name}`);
  if (missing.length > 0) refuse(missing.join(", "));
  if (!isMapped(POSTGRES_ID, "uid_map") || !isMapped(POSTGRES_ID, "gid_map")) {
    refuse(`the id ${POSTGRES_ID} in its user namespace`);
  }
}

export function missingAccount(): Error {
  const id = AS_ROOT ? NOBODY_ID : process.getuid?.();
  return new Error(
    `user id ${id} has no account, which Postgres needs to create its database; add one to /etc/passwd, or set DATABASE_URL`,
  );
}

function isMapped(id: number, map: string): boolean {
  const ranges = aboutSelf(map)?.trim().split("\n");
  return (
    ranges?.some((range) => {
      const [first = 0, , count = 0] = range.trim().split(/\s+/).map(Number);
      return first <= id && id < first + count;
    }) ?? true
  );
}

function aboutSelf(file: string): string | undefined {
  const path = `/proc/self/${file}`;
  return existsSync(path) ? readFileSync(path, "utf8") : undefined;
}
