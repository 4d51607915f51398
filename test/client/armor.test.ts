import { describe, expect, test } from "vitest";
import { armor, Identity, seal, sign, signDetached, unarmor } from "../../src/client/index.js";
import { armorAge, openAnyForm, sealAge } from "../../src/client/messages/age.js";
import { chunksOf, gather } from "../../src/client/messages/chunks.js";
import { concat, hex, text as textOf, utf16 } from "../support/files.js";
import { randomFrom, SEED } from "../support/random.js";

const identity = new Identity({ seed: new Uint8Array(32).fill(7) });
const SAMPLES = {
  box: seal(identity.keyFile, "x".repeat(100)),
  signed: sign(identity, "x".repeat(99)),
  signature: signDetached(identity, "x"),
};
const base64 = (bytes) => Buffer.from(bytes).toString("base64");
const wrapped = (text, width) => text.replace(new RegExp(`.{${width}}`, "g"), "$&\n");

const HANDLING = {
  untouched: (text) => text,
  CRLF: (text) => text.replaceAll("\n", "\r\n"),
  "a BOM": (text) => `\ufeff${text}`,
  "UTF-16": (text) => utf16(text.replaceAll("\n", "\r\n")),
  "UTF-16BE": (text) => utf16(text).swap16(),
  quoting: (text) => text.replace(/^/gm, "> > "),
  "new line breaks": (text) => wrapped(text, 50),
  "one line": (text) => text.replaceAll("\n", " "),
  "quoted-printable": (text) => text.replaceAll("=", "=3D").replace(/.{21}/g, "$&=\r\n"),
};
const IN_A_LETTER = {
  English: (text) => `Hi Bob,\n\nhere it is -- as promised:\n${text}\n-- \nAlice`,
  Japanese: (text) => `${"お世話になっております。ご確認ください。\n".repeat(3)}${text}`,
  "Latin-1": (text) => Buffer.from(`${"Grüße aus Köln".padEnd(63, ".")}\n${text}`, "latin1"),
};

describe.each(Object.entries(SAMPLES))("%s", (kind, bytes) => {
  const marked = [armor(kind, bytes), `${JSON.stringify({ [kind]: base64(bytes) })}\n`];
  const read = (input) => hex(unarmor(kind, concat(input)));

  test.each(Object.entries(HANDLING))("is read in every form after %s", (_name, handle) => {
    for (const form of [...marked, `${base64(bytes)}\n`, hex(bytes)])
      expect(read(handle(form)), form).toBe(hex(bytes));
  });

  test.each(Object.entries(IN_A_LETTER))("is found in a letter in %s", (_name, write) => {
    for (const form of marked) expect(read(write(form))).toBe(hex(bytes));
  });

  test("is read raw, and with its BEGIN line broken or prettified", () => {
    const text = armor(kind, bytes);
    for (const form of [bytes, text.replaceAll(" ", "\n> "), text.replaceAll("-----", "—–")])
      expect(read(form)).toBe(hex(bytes));
  });

  test("says when it is cut off, or of another kind", () => {
    for (const form of marked) {
      expect(() => read(form.slice(0, 70))).toThrow("cut off");
      expect(() => unarmor(kind === "box" ? "signed" : "box", form)).toThrow(/this is a .*, not/);
    }
  });
});

test("a raw signed message stays raw, whatever its text looks like", () => {
  const inner = armor("signed", SAMPLES.signed);
  for (let count = 0; count < 50; count++) {
    for (const text of [inner, utf16(inner), JSON.stringify({ signed: base64(SAMPLES.signed) })]) {
      const raw = sign(identity, concat(text, " ".repeat(count)));
      expect(unarmor("signed", raw)).toBe(raw);
    }
  }
});

describe("in a thread of letters", () => {
  const age = (note) => sealAge([identity.keyFile], chunksOf(concat(note)));
  const FORMS = [
    (note) => armor("box", seal(identity.keyFile, note)),
    (note) => `${JSON.stringify({ box: base64(seal(identity.keyFile, note)) })}\n`,
    async (note) => textOf(await gather(armorAge(age(note)))),
    async (note) => armor("box", await gather(age(note))),
    async (note) => armor("box", await gather(armorAge(age(note)))),
  ];
  const quoted = (letter, mark = "> ") => `${letter.trimEnd().replace(/^/gm, mark)}\n`;
  const MAILINGS = ["untouched", "CRLF", "UTF-16", "quoting", "quoted-printable"];

  test("the least quoted message opens, and of those the first", async () => {
    const { below, pick } = randomFrom(SEED);
    for (let round = 0; round < 60; round++) {
      const depths = Array.from({ length: 2 + below(3) }, () => below(3));
      const mark = pick(["> ", ">", " | "]);
      let thread = "";
      for (const [index, depth] of depths.entries()) {
        thread += pick(["", "Bob <bob@example.org> wrote:\n", "\n"]);
        thread += quoted(await pick(FORMS)(`${index}`), mark.repeat(depth));
      }
      const opened = await openAnyForm([identity], HANDLING[pick(MAILINGS)](thread));
      expect(textOf(opened), thread).toBe(`${depths.indexOf(Math.min(...depths))}`);
    }
  });

  test("a quoted message does not stand in for a new one of another kind, or a cut one", async () => {
    const signed = armor("signed", SAMPLES.signed);
    for (const form of FORMS) {
      const box = await form("note");
      const opening = (letter) => openAnyForm([identity], `${letter}\n${quoted(box)}`);
      await expect(opening(signed)).rejects.toThrow("this is a signed message");
      await expect(opening(armor("box", SAMPLES.box).slice(0, 70))).rejects.toThrow(/cut off/);
      expect(() => unarmor("signed", quoted(signed) + box)).toThrow("not a signed message");
    }
  });

  test("a new signed message is read below a quoted one", () => {
    const old = quoted(armor("signed", sign(identity, "old")));
    const thread = `=====\n${old}${armor("signed", SAMPLES.signed)}`;
    expect(hex(unarmor("signed", thread))).toBe(hex(SAMPLES.signed));
  });
});
