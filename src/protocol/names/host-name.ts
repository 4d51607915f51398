import { sha256 } from "@noble/hashes/sha2.js";
import { base32nopad } from "@scure/base";
import tr46 from "tr46";
import { toBytes } from "../base/bytes.js";
import { type FoldedName, isAscii, tryFoldName } from "./name.js";

// A DNS name has 253 characters. A fixed split keeps each name's labels the same in any zone.
export const MAX_ZONE_LENGTH = 100;
const MAX_HOST_LENGTH = 253 - 1 - MAX_ZONE_LENGTH;

const LABEL = "[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?";
const HOST = new RegExp(`^${LABEL}(?:\\.${LABEL})*$`);
const DERIVED_LABEL = /^n-[a-z2-7]{32}$/;
const PUNYCODE_LABEL = /(?:^|\.)xn--/;
const AS_BROWSERS_DO = { checkBidi: true, checkJoiners: true };

/** The labels under the zone that stand for a name. */
export function hostLabelsOf(name: FoldedName): string {
  return naturalLabelsOf(name) ?? derivedLabelOf(name);
}

/** The name that lower-case labels spell, in any `xn--` form that folds to it. */
export function nameFromLabels(labels: string): FoldedName | undefined {
  const name = decode(labels);
  return name !== undefined && naturalLabelsOf(name) !== undefined ? name : undefined;
}

export function isDerivedLabel(labels: string): boolean {
  return DERIVED_LABEL.test(labels);
}

export function isHostSyntax(text: string): boolean {
  return HOST.test(text);
}

/**
 * What DNS needs indexed besides the name: a derived label, or dotted labels in reverse so that
 * the names below a label are one range. Null for the usual single label.
 */
export function dnsKeyOf(name: FoldedName): string | null {
  const labels = hostLabelsOf(name);
  return isDerivedLabel(labels) || labels.includes(".") ? reverseLabels(labels) : null;
}

export function reverseLabels(labels: string): string {
  return labels.split(".").reverse().join(".");
}

function naturalLabelsOf(name: FoldedName): string | undefined {
  const labels = isAscii(name) ? name : tr46.toASCII(name, AS_BROWSERS_DO);
  if (!labels || labels.length > MAX_HOST_LENGTH || isDerivedLabel(labels)) return undefined;
  // The way back must lead here, or a name such as "xn--bcher-kva" would take another's labels.
  return decode(labels) === name ? labels : undefined;
}

function decode(labels: string): FoldedName | undefined {
  if (!isHostSyntax(labels)) return undefined;
  if (!PUNYCODE_LABEL.test(labels)) return labels as FoldedName;
  const { domain, error } = tr46.toUnicode(labels, AS_BROWSERS_DO);
  return error ? undefined : tryFoldName(domain);
}

function derivedLabelOf(name: FoldedName): string {
  return `n-${base32nopad.encode(sha256(toBytes(name)).subarray(0, 20)).toLowerCase()}`;
}
