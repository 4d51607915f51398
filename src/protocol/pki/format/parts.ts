import { concatBytes, NO_BYTES, toHex } from "../../base/bytes.js";
import { type Certificate, keyIdOf } from "./certificate.js";
import { framePacket, type Packet, Tag, walkPackets } from "./packets.js";
import { issuerOf, readSignature } from "./signature-fields.js";

export type Content = Pick<Packet, "tag" | "body">;

/** A signature, with the user ID, photo or subkey that it is about. Without one, it is about the key. */
export interface Part {
  component: Content | undefined;
  signature: Uint8Array;
}

const COMPONENTS: number[] = [Tag.userId, Tag.userAttribute, Tag.subkey];
/** A direct signature and a key revocation. */
const ABOUT_THE_KEY = [0x1f, 0x20];

/** Pairs each signature with its component. Nothing is verified. */
export function partsOf(packets: Packet[]): Part[] {
  const parts: Part[] = [];
  let last: Packet | undefined;
  for (const packet of packets) {
    if (COMPONENTS.includes(packet.tag)) last = packet;
    if (packet.tag !== Tag.signature) continue;
    // A revocation certificate that was simply appended stands after the last subkey.
    const component = ABOUT_THE_KEY.includes(packet.body[1] ?? 0) ? undefined : last;
    parts.push({ component, signature: packet.body });
  }
  return parts;
}

export function hasSignatures(key: Uint8Array): boolean {
  return walkPackets(key).some(({ tag }) => tag === Tag.signature);
}

/** Equal for parts about the same thing. */
export function subjectOf({ component }: Pick<Part, "component">): string {
  return `${component?.tag ?? 0} ${toHex(component?.body ?? NO_BYTES)}`;
}

/** Whether two copies of a key make the same statements, whatever their order and framing. */
export function saysTheSame(one: Uint8Array, other: Uint8Array): boolean {
  const statement = (part: Part): string =>
    `${subjectOf(part)} ${toHex(readSignature(part.signature).head)}`;
  const statements = (key: Uint8Array): string =>
    [...new Set(partsOf(walkPackets(key)).map(statement))].sort().join();
  return statements(one) === statements(other);
}

export function isByAnotherKey({ signature }: Part, { fingerprint }: Certificate): boolean {
  const issuer = issuerOf(readSignature(signature));
  return issuer !== undefined && issuer !== keyIdOf(fingerprint);
}

/** gpg keeps just one of two signatures with the same numbers, and it may pick the spoiled one. */
export function withoutCopiesOf(genuine: Part[], parts: Part[]): Part[] {
  const endings = genuine.map(({ signature }) => toHex(signature.subarray(-24)));
  return parts.filter(({ signature }) => {
    const text = toHex(signature);
    return !endings.some((ending) => text.includes(ending));
  });
}

export function writePart({ component, signature }: Part): Uint8Array {
  const packets = [...(component ? [component] : []), { tag: Tag.signature, body: signature }];
  return concatBytes(...packets.map(({ tag, body }) => framePacket(tag, body)));
}

/** A key with each part once, where RFC 9580 puts it and otherwise in the order given. */
export function assembleKey({ primary, version }: Certificate, parts: Part[]): Uint8Array {
  const groups = new Map<string, Map<string, Content>>();
  const place = ({ component }: Part): number => COMPONENTS.indexOf(component?.tag ?? 0);
  for (const part of parts.toSorted((a, b) => place(a) - place(b))) {
    const group = groups.get(subjectOf(part)) ?? new Map(part.component && [["", part.component]]);
    group.set(toHex(part.signature), { tag: Tag.signature, body: part.signature });
    groups.set(subjectOf(part), group);
  }
  const packets = [primary, ...[...groups.values()].flatMap((group) => [...group.values()])];
  return concatBytes(...packets.map(({ tag, body }) => framePacket(tag, body, version === 4)));
}
