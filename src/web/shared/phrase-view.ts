import { element, sentence, setStatus } from "./dom.js";

const WORDS_ASKED = 3;

/**
 * Shows a new recovery phrase, then hides it and asks for some of its words. `use` runs once they
 * are right. If it fails, the error is shown and the user can try again with the same phrase.
 */
export function phraseView(words: string[], use: () => Promise<void>): HTMLElement {
  const status = element("p", { className: "status", role: "status" });
  const list = element(
    "ol",
    { className: "phrase", ariaLabel: "Recovery phrase", tabIndex: -1, translate: false },
    ...words.map((word) => element("li", {}, word)),
  );
  const showing = element(
    "div",
    {},
    element(
      "p",
      {},
      `Write these ${words.length} words on paper, in order. Whoever has them can take the name, and nothing replaces them if they are lost.`,
    ),
    list,
    element("button", { type: "button", onclick: () => ask(true) }, "I have written them down"),
  );

  const questions = somePositions(words.length).map((at) => ({ at, input: wordInput() }));
  const submit = element("button", { type: "submit", className: "primary" }, "Use this phrase");
  const asking = element(
    "form",
    { hidden: true },
    element("p", {}, "To check your copy, type these words from the paper."),
    element(
      "div",
      { className: "inline" },
      ...questions.map(({ at, input }) => element("label", {}, `Word ${at + 1}`, input)),
    ),
    element(
      "div",
      { className: "actions" },
      submit,
      element("button", { type: "button", onclick: () => ask(false) }, "Show the words again"),
    ),
  );

  function ask(isAsking: boolean): void {
    showing.hidden = isAsking;
    asking.hidden = !isAsking;
    setStatus(status, "neutral");
    (isAsking ? questions[0]?.input : list)?.focus();
  }

  asking.onsubmit = async (event) => {
    event.preventDefault();
    const wrong = questions.find(({ at, input }) => input.value.trim().toLowerCase() !== words[at]);
    if (wrong) {
      setStatus(status, "bad", `Word ${wrong.at + 1} is wrong. Compare your copy with the words.`);
      return wrong.input.focus();
    }
    submit.disabled = true;
    setStatus(status, "neutral", "Sending…");
    try {
      await use();
      setStatus(status, "neutral");
    } catch (error) {
      setStatus(status, "bad", ...sentence(error), " Keep the paper, and try again.");
    } finally {
      submit.disabled = false;
    }
  };
  return element("div", { className: "phrase-view" }, showing, asking, status);
}

/** One from each stretch of the phrase. */
function somePositions(length: number): number[] {
  const stretch = Math.floor(length / WORDS_ASKED);
  return Array.from(
    { length: WORDS_ASKED },
    (_, index) => index * stretch + Math.floor(Math.random() * stretch),
  );
}

function wordInput(): HTMLInputElement {
  return element("input", {
    type: "text",
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: false,
  });
}
