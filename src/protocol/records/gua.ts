import { canonicalIpv6, isIpv6 } from "../base/address.js";
import { NO_BYTES } from "../base/bytes.js";
import { DensysError } from "../base/errors.js";
import { quote } from "../base/text.js";

interface Gua {
  /** In canonical spelling. */
  address: string;
  /** The newline and whatever follows it, or nothing. */
  rest: Uint8Array;
}

const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

const MISTAKES: [RegExp, string][] = [
  [/^(\ufeff|\ufffd\ufffd.?\0)/, "starts with a byte-order mark (BOM); save it as ASCII"],
  [/\r/, "has a carriage return (\\r); end the line with \\n alone"],
  [/%/, "has a zone id; remove the % and what follows"],
  [/\//, "has a prefix length; remove the / and what follows"],
  [/[[\]]/, "has brackets; remove them"],
  [/^\s|\s$/, "has white space around it; remove it"],
  [/^\d+(\.\d+){3}$/, "is an IPv4 address; publish an IPv6 one"],
];

export function parseGua(content: Uint8Array): Gua {
  const end = content.indexOf(0x0a);
  const line = decoder.decode(end < 0 ? content : content.subarray(0, end));
  const address = canonicalIpv6(line);
  if (address) return { address, rest: end < 0 ? NO_BYTES : content.subarray(end) };
  const fault =
    MISTAKES.find(([pattern]) => pattern.test(line))?.[1] ??
    "is not an IPv6 address; start the file with one, such as 2001:db8::1";
  throw new DensysError("invalid_content", `the first line of gua, ${quote(line)}, ${fault}`);
}

/** `source` is the request's address: dotted IPv4 or canonical IPv6. */
export function checkSource({ address }: Gua, source: string): void {
  if (address === source) return;
  const origin = isIpv6(source) ? `came from ${source}` : `connected over IPv4, from ${source}`;
  throw new DensysError(
    "wrong_source",
    `gua publishes ${address}, but the request ${origin}; send it from the address that it publishes`,
  );
}
