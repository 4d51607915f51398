/** 24.8 days. A timer cannot wait longer, and would fire at once. */
const MAX_TIMEOUT_SECONDS = Math.floor((2 ** 31 - 1) / 1000);
/** gRPC's eight digits cannot reach the limit in its smaller units. */
const SECONDS_IN = { H: 3600, M: 60, S: 1 };

/** Shortens a deadline that is too far off. Malformed ones are left for Connect to refuse. */
export function clampDeadline(header: Headers): void {
  const grpc = /^(\d{1,8})([HMS])$/.exec(header.get("grpc-timeout") ?? "");
  if (grpc && Number(grpc[1]) * SECONDS_IN[grpc[2] as "H" | "M" | "S"] > MAX_TIMEOUT_SECONDS) {
    header.set("grpc-timeout", `${MAX_TIMEOUT_SECONDS}S`);
  }
  const connect = header.get("connect-timeout-ms") ?? "";
  if (/^\d{10}$/.test(connect) && Number(connect) > MAX_TIMEOUT_SECONDS * 1000) {
    header.set("connect-timeout-ms", `${MAX_TIMEOUT_SECONDS}000`);
  }
}
