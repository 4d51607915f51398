import { expect, test } from "vitest";
import { allowedAfter, parseAllowFile } from "../../src/peer/allow-file.js";
import { randomFrom, SEED } from "../support/random.js";

const parse = (text) => parseAllowFile(Buffer.from(text));

test("encodings, line ends, letter case and comments make no difference", () => {
  const text = '# friends\n\n  Zoë  Quinn\t# a "friend"\nLAPTOP\nlaptop\nc#\n"#1 # 2" # odd\n';
  for (const lines of [text, text.replaceAll("\n", "\r\n"), text.replaceAll("\n", "\r")]) {
    const wide = Buffer.from(`\ufeff${lines}`, "utf16le");
    const files = [lines, `\ufeff${lines}`, Buffer.from(lines, "latin1"), wide];
    for (const file of [...files, wide.subarray(2), Buffer.from(wide).swap16()])
      expect(parse(file)).toEqual({ names: ["zoë quinn", "laptop", "c#", "#1 # 2"] });
  }
});

test("a line that could mean two things, or is no name, is a problem", () => {
  for (const line of ["room #5", "x".repeat(256), "a\u0007b", '""'])
    expect(parse(`desk\n${line}\n`)).toEqual({
      names: ["desk"],
      problem: expect.stringMatching(/^line 2: /),
    });
});

test("no cut or bad file lets a name in or keeps one in, and a save in place drops nobody", () => {
  const { below, pick } = randomFrom(SEED);
  // A cut can turn one into another, or fall inside a character.
  const NAMES = ["a", "ab", "ab ë", "ab ëë"];
  let entries = 0;
  for (let round = 0; round < 300; round++) {
    const encoding = pick(["utf8", "utf16le"]);
    let [allowed, last] = [[], parse("")];
    const look = (bytes) => {
      const reading = parseAllowFile(bytes);
      [allowed, last] = [allowedAfter(allowed, last, reading), reading];
    };
    for (let save = 0; save < 6; save++) {
      const [before, meant, isBad] = [allowed, NAMES.filter(() => below(2)), below(4) === 0];
      const lines = [...(isBad ? ["bad #line"] : []), ...meant].map((line) => `${line}\r\n`);
      const file = Buffer.from(lines.join(""), encoding);
      const [cut, looksAtCut] = [file.subarray(0, below(file.length + 1)), below(4)];
      for (let count = 0; count < looksAtCut; count++) {
        look(cut);
        expect(allowed.filter((name) => !before.includes(name) && !meant.includes(name))).toEqual(
          [],
        );
      }
      look(file);
      const kept = before.filter((name) => meant.includes(name));
      if (looksAtCut < 2) expect(allowed).toEqual(expect.arrayContaining(kept));
      look(file);
      if (isBad) expect(kept).toEqual(expect.arrayContaining(allowed));
      else expect(allowed).toEqual(meant);
      entries += allowed.length;
    }
  }
  expect(entries).toBeGreaterThan(1000);
});
