import { ALL } from "node:dns";

/**
 * Options for a connection by host name. Without hints, Node asks only for the families in which
 * the machine has an outside address, so an IPv6-only one cannot find a `localhost` that is
 * 127.0.0.1 alone. This hint has no effect but to replace that default.
 */
export const ANY_FAMILY = { hints: ALL };
