import { MAX_NAME_BYTES } from "../../protocol/base/limits.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { type Orm, withinDeadline } from "../connection/database.js";

const CHANNEL = "densys_changes";
const GATHER_MS = 20;
/** A notification holds under 8000 bytes. */
const NAMES_PER_NOTIFICATION = Math.floor(7999 / (MAX_NAME_BYTES + 1));

/**
 * Tells every server which names have changed. NOTIFY takes a database-wide lock until its commit,
 * so it runs after the write and for many writes at once. That makes it a hint that can be lost.
 */
export class ChangeFeed {
  readonly #orm: Orm;
  readonly #changed = new Set<FoldedName>();
  #timer: NodeJS.Timeout | undefined;

  constructor(orm: Orm) {
    this.#orm = orm;
  }

  announce(name: FoldedName): void {
    this.#changed.add(name);
    this.#timer ??= setTimeout(() => void this.flush(), GATHER_MS);
  }

  /** `onListening` runs at each connection, since announcements before it were missed. */
  async listen(onChange: (name: FoldedName) => void, onListening: () => void): Promise<void> {
    const onNotification = (payload: string): void => {
      for (const name of payload.split("\n")) onChange(name as FoldedName);
    };
    await withinDeadline(this.#orm.$client.listen(CHANNEL, onNotification, onListening));
  }

  async flush(): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const changed = [...this.#changed];
    this.#changed.clear();
    const payloads: string[] = [];
    while (changed.length > 0) payloads.push(changed.splice(0, NAMES_PER_NOTIFICATION).join("\n"));
    if (payloads.length === 0) return;
    const query = this.#orm.$client`
      select pg_notify(${CHANNEL}, payload) from unnest(${payloads}::text[]) as payload`;
    // Watchers also poll, which makes up for a lost notification.
    await withinDeadline(query).catch(() => {});
  }
}
