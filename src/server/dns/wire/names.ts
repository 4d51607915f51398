// Names in wire format, as DNSSEC orders and signs them (RFC 4034, section 6).

const MAX_NAME_BYTES = 255;
const MAX_LABEL_BYTES = 63;
const ASTERISK = 0x2a;
const AFTER_CAPITALS = 0x5b;

const isCapital = (byte: number): boolean => byte >= 0x41 && byte < AFTER_CAPITALS;

/** No label is long enough for its length to look like a letter. */
export function lowerCase(name: Buffer): Buffer {
  const lower = Buffer.from(name);
  name.forEach((byte, index) => {
    if (isCapital(byte)) lower[index] = byte | 0x20;
  });
  return lower;
}

/** A signature's count of labels, which leaves out a leading "*". */
export function countLabels(name: Buffer): number {
  let count = name[0] === 1 && name[1] === ASTERISK ? -1 : 0;
  for (let offset = 0; name[offset]; offset += 1 + name.readUInt8(offset)) count++;
  return count;
}

/** The very next name that could exist, so that nothing lies between the two (RFC 4471). */
export function successorOf(name: Buffer, apex: Buffer): Buffer {
  if (name.length + 2 <= MAX_NAME_BYTES) return prepend([0], name);
  // Nothing fits below this name, so the next one is beside it, or beside one of its parents.
  for (let rest = name; rest.length > apex.length; ) {
    const label = [...rest.subarray(1, 1 + rest.readUInt8(0))];
    const canGrow = rest.length < MAX_NAME_BYTES && label.length < MAX_LABEL_BYTES;
    rest = rest.subarray(1 + label.length);
    if (canGrow) return prepend([...label, 0], rest);
    while (label.at(-1) === 0xff) label.pop();
    const last = label.pop();
    if (last === undefined) continue;
    return prepend([...label, isCapital(last + 1) ? AFTER_CAPITALS : last + 1], rest);
  }
  return apex;
}

function prepend(label: number[], name: Buffer): Buffer {
  return Buffer.concat([Uint8Array.of(label.length, ...label), name]);
}
