import type { LogState } from "../../store/log/rows.js";
import type { Context } from "../core/context.js";
import type { LogKeys } from "./labels/keys.js";
import type { Labeller } from "./labels/labeller.js";
import type { Witnesses } from "./witnesses.js";

/** What the log's parts work with. */
export interface LogContext extends Pick<Context, "store" | "gate" | "now"> {
  labeller: Labeller;
  witnesses: Witnesses;
  keysOf(state: LogState): LogKeys;
  /** Returns once a failover could not lose this checkpoint. Until then it must not leave. */
  makeDurable(checkpoint: string): Promise<void>;
}
