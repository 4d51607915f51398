// A policy (c2sp.org/tlog-policy) says whose signatures make a checkpoint good:
//
//     log <key> [<url>]
//     witness <name> <key> [<url>]
//     group <name> <all, any or a number> <the names of witnesses and earlier groups>
//     quorum <a witness, a group, or none>

import { equalBytes } from "../base/bytes.js";
import { DensysError, messageOf } from "../base/errors.js";
import { quote } from "../base/text.js";
import { LogFault } from "./fields.js";
import {
  formatVerifierKey,
  isKnownType,
  type KeyRole,
  loadVerifiers,
  type Note,
  parseVerifierKey,
  signatureBy,
  type VerifierKey,
} from "./note.js";

const MAX_POLICY_LENGTH = 65_536;
/** Of logs, of witnesses, and of groups. */
const MAX_OF_A_KIND = 32;
const NONE = "none";

interface Party {
  key: VerifierKey;
  url: string | undefined;
}

export interface Witness extends Party {
  name: string;
}

interface Group {
  name: string;
  threshold: number;
  members: string[];
}

export interface Policy {
  logs: Party[];
  witnesses: Witness[];
  groups: Group[];
  quorum: string;
}

export const NO_WITNESSES: Policy = { logs: [], witnesses: [], groups: [], quorum: NONE };

export function parsePolicy(text: string): Policy {
  if (text.length > MAX_POLICY_LENGTH) throw new LogFault("the policy is too long");
  const policy: Policy = { logs: [], witnesses: [], groups: [], quorum: "" };
  for (const [index, line] of text.split("\n").entries()) {
    const [keyword, ...words] = line.split(/[ \t]+/).filter(Boolean);
    try {
      if (keyword && !keyword.startsWith("#")) addLine(policy, keyword, words);
    } catch (error) {
      throw new LogFault(`line ${index + 1} of the policy: ${messageOf(error)}`);
    }
  }
  if (policy.quorum) return policy;
  throw new LogFault('the policy has no quorum; add a line such as "quorum none"');
}

export function formatPolicy({ logs, witnesses, groups, quorum }: Policy): string {
  const party = ({ key, url }: Party): string => formatVerifierKey(key) + (url ? ` ${url}` : "");
  return [
    ...logs.map((log) => `log ${party(log)}`),
    ...witnesses.map((witness) => `witness ${witness.name} ${party(witness)}`),
    ...groups.map(
      ({ name, threshold, members }) => `group ${name} ${threshold} ${members.join(" ")}`,
    ),
    `quorum ${quorum}\n`,
  ].join("\n");
}

/** Loads what verifies the policy's witnesses. Throws if those that we can verify are too few. */
export async function preparePolicy(policy: Policy): Promise<void> {
  const known = policy.witnesses.filter(({ key }) => isKnownType(key));
  if (hasQuorum(policy, known)) return loadVerifiers(known.map(({ key }) => key));
  const unknown = policy.witnesses
    .filter((witness) => !known.includes(witness))
    .map(({ name, key }) => `${quote(name)} (type ${key.other?.type})`);
  throw new DensysError(
    "not_verified",
    `the policy's quorum cannot be met, since this version of densys does not know the key type of the witness ${unknown.join(" or ")}; upgrade, or use another policy`,
  );
}

/** The policy's witnesses that have cosigned a note. Call `preparePolicy` first. */
export function cosignersOf({ witnesses }: Policy, note: Note): Witness[] {
  return witnesses.filter(({ key }) => signatureBy(key, note));
}

export function hasQuorum({ groups, quorum }: Policy, cosigners: Witness[]): boolean {
  const satisfied = new Set([NONE, ...cosigners.map(({ name }) => name)]);
  for (const { name, threshold, members } of groups) {
    if (members.filter((member) => satisfied.has(member)).length >= threshold) satisfied.add(name);
  }
  return satisfied.has(quorum);
}

function addLine(policy: Policy, keyword: string, words: string[]): void {
  const [first = "", ...rest] = words;
  expect(!/\p{Cc}/u.test(words.join("")), "it holds a control character");
  if (keyword === "log") {
    add(policy.logs, partyOf("log", words, policy.logs));
  } else if (keyword === "witness") {
    const party = partyOf("witness", rest, policy.witnesses);
    add(policy.witnesses, { name: newName(policy, first), ...party });
  } else if (keyword === "group") {
    add(policy.groups, { name: newName(policy, first), ...membersOf(policy, rest) });
  } else {
    expect(keyword === "quorum", `${quote(keyword)} is not log, witness, group or quorum`);
    expect(!policy.quorum && words.length === 1, "a policy has one quorum, of one name");
    policy.quorum = first === NONE ? first : knownName(policy, first);
  }
}

function partyOf(role: KeyRole, [text, url, surplus]: string[], others: Party[]): Party {
  expect(text !== undefined && !surplus, `a ${role} has a key and at most one URL`);
  const key = parseVerifierKey(role, text);
  expect(!others.some((other) => equalBytes(other.key.key, key.key)), "the key is listed twice");
  return { key, url };
}

function membersOf(policy: Policy, [count = "", ...members]: string[]): Omit<Group, "name"> {
  const listed = policy.groups.flatMap((group) => group.members);
  for (const member of members) {
    expect(!listed.includes(knownName(policy, member)), `${quote(member)} is in a group already`);
    listed.push(member);
  }
  const digits = count === "all" ? String(members.length) : count === "any" ? "1" : count;
  const threshold = Number(digits);
  expect(
    /^\d+$/.test(digits) && threshold >= 1 && threshold <= members.length,
    "a group needs all, any, or from one to all of its members",
  );
  return { threshold, members };
}

function isDefined({ witnesses, groups }: Policy, name: string): boolean {
  return [...witnesses, ...groups].some((defined) => defined.name === name);
}

function newName(policy: Policy, name: string): string {
  expect(name !== NONE && !isDefined(policy, name), `the name ${quote(name)} is taken`);
  return name;
}

function knownName(policy: Policy, name: string): string {
  expect(isDefined(policy, name), `no earlier line defines ${quote(name)}`);
  return name;
}

function add<T>(list: T[], item: T): void {
  expect(list.push(item) <= MAX_OF_A_KIND, `a policy has at most ${MAX_OF_A_KIND} of these`);
}

function expect(condition: boolean, fault: string): asserts condition {
  if (!condition) throw new LogFault(fault);
}
