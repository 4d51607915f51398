import { numberToBytesBE } from "@noble/curves/utils.js";
import { hkdf } from "@noble/hashes/hkdf.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { randomBytes } from "@noble/hashes/utils.js";
import { entropyToMnemonic, mnemonicToEntropy, validateMnemonic } from "@scure/bip39";
import { wordlist } from "@scure/bip39/wordlists/english.js";
import { equalBytes, toBytes } from "../../protocol/base/bytes.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import { quote } from "../../protocol/base/text.js";
import { foldName } from "../../protocol/names/name.js";
import { RECOVERY_SCHEME } from "../../protocol/records/changes.js";
import { Identity } from "./identity.js";
import { badPhrase, PHRASE_WORDS, readingsOf } from "./words.js";

const SALT = "densys.v1 recovery key";
const BITS_PER_WORD = 11;

/** How many readings are searched for a mistyped word. Each search is slow. */
const MAX_SEARCHES = 4;

/** A name and its published recovery key, to check a phrase against. */
export interface PhraseTarget {
  name: string;
  recoveryKey: Uint8Array;
}

/**
 * 24 BIP-39 words, from which the recovery keys of any number of names are derived. The secret is a
 * private field, so logging one shows nothing.
 */
export class RecoveryPhrase {
  readonly #entropy: Uint8Array;

  private constructor(entropy: Uint8Array) {
    this.#entropy = entropy;
  }

  static generate(): RecoveryPhrase {
    return new RecoveryPhrase(randomBytes(KEY_BYTES));
  }

  /**
   * Reads a phrase in any letter case, with or without numbering, in lines or columns, and among
   * headings and notes. With a `target`, only that name's phrase is accepted, and if one word was
   * mistyped as another word of the list, the error gives its position.
   */
  static parse(text: string, target?: PhraseTarget): RecoveryPhrase {
    const { marked, unmarked, fault } = readingsOf(text);
    const fits = (entropy: Uint8Array): boolean =>
      !target ||
      equalBytes(new RecoveryPhrase(entropy).keyFor(target.name).publicKey.key, target.recoveryKey);
    const valid = target
      ? entropiesOf([...marked.flat(), ...unmarked])
      : marked.flatMap((orders) => entropiesOf(orders).slice(0, 1));
    const entropy = valid.find(fits);
    // One wrong choice of words in 256 passes the checksum, and only a target tells them apart.
    if (entropy && !target && valid.some((other) => !equalBytes(other, entropy)))
      throw badPhrase("can be read in two ways; give its 24 words alone");
    if (entropy) return new RecoveryPhrase(entropy);
    if (marked.length === 0) throw fault;

    for (const words of target ? marked.flat().slice(0, MAX_SEARCHES) : []) {
      const wrong = findWrongWord(words, fits);
      if (wrong) throw badPhrase(`is mistyped: word ${wrong} is wrong; compare it with your paper`);
    }
    throw target && entropiesOf(marked.flat()).length > 0
      ? notThePhraseOf(target.name)
      : badPhrase(
          "fails its checksum: a word is wrong or out of order; compare it with your paper",
        );
  }

  get words(): string[] {
    return entropyToMnemonic(this.#entropy, wordlist).split(" ");
  }

  /** Derives the name's recovery key. Without the phrase, two names' keys cannot be linked. */
  keyFor(name: string): Identity {
    const seed = hkdf(sha256, this.#entropy, toBytes(SALT), toBytes(foldName(name)), KEY_BYTES);
    return new Identity({ seed, scheme: RECOVERY_SCHEME });
  }
}

/** Of the readings that pass the checksum. */
function entropiesOf(readings: string[][]): Uint8Array[] {
  return [...new Set(readings.map((words) => words.join(" ")))]
    .filter((mnemonic) => validateMnemonic(mnemonic, wordlist))
    .map((mnemonic) => mnemonicToEntropy(mnemonic, wordlist));
}

function notThePhraseOf(name: string): Error {
  return badPhrase(
    `is not that of ${quote(name)}; it may have been replaced, or be another name's`,
  );
}

/**
 * The position, from 1, of the one word whose replacement gives a phrase that `fits`. It tries
 * every word in every position, and works on the bits because parsing each phrase would take
 * seconds.
 */
function findWrongWord(
  words: string[],
  fits: (entropy: Uint8Array) => boolean,
): number | undefined {
  const indexes = words.map((word) => BigInt(wordlist.indexOf(word)));
  const bits = indexes.reduce((all, index) => (all << BigInt(BITS_PER_WORD)) | index);
  for (let position = 1; position <= PHRASE_WORDS; position++) {
    const shift = BigInt((PHRASE_WORDS - position) * BITS_PER_WORD);
    for (let flipped = 1n; flipped < wordlist.length; flipped++) {
      const candidate = numberToBytesBE(bits ^ (flipped << shift), KEY_BYTES + 1);
      const entropy = candidate.subarray(0, KEY_BYTES);
      if (sha256(entropy)[0] === candidate[KEY_BYTES] && fits(entropy)) return position;
    }
  }
  return undefined;
}
