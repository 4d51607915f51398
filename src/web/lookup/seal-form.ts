import type { Resolved } from "../../client/claims/claim.js";
import { armor } from "../../client/messages/armor.js";
import { seal } from "../../client/messages/sealed-box.js";
import { copyable, element, isolated, sentence, setStatus } from "../shared/dom.js";
import { download, fileNamePart } from "../shared/download.js";

/** Seals a message to a name, in this page. The server neither sees nor carries it. */
export function sealForm(record: Resolved): HTMLElement {
  const { displayName } = record;
  // Spell checking can send the text to the browser's maker.
  const message = element("textarea", {
    id: "message",
    rows: 4,
    dir: "auto",
    required: true,
    spellcheck: false,
    autocomplete: "off",
  });
  const status = element("p", { id: "seal-status", className: "status", role: "status" });
  const sealed = element("div", { id: "sealed", hidden: true });

  // What is shown is always the box of what is typed.
  message.oninput = () => {
    sealed.hidden = true;
    setStatus(status, "neutral");
  };
  const onsubmit = (event: Event): void => {
    event.preventDefault();
    try {
      const text = armor("box", seal(record, message.value));
      const onclick = (): void => download(`message-for-${fileNamePart(displayName)}.txt`, text);
      sealed.replaceChildren(
        copyable("the sealed message", text),
        element(
          "div",
          { className: "actions" },
          element("button", { id: "save-sealed", type: "button", onclick }, "Download it"),
        ),
      );
      sealed.hidden = false;
      setStatus(status, "good", "Sealed. Send this text by mail, chat or any other way.");
    } catch (error) {
      setStatus(status, "bad", ...sentence(error));
    }
  };

  return element(
    "details",
    { id: "send" },
    element("summary", {}, "Send a sealed message"),
    element(
      "form",
      { onsubmit },
      element(
        "p",
        { className: "hint" },
        "Only the owner of ",
        isolated(displayName),
        " can open it, on the owner's page or with densys open. It is sealed in this browser, and you deliver it yourself. It does not say who wrote it.",
      ),
      element("label", { htmlFor: "message" }, "Message"),
      message,
      element(
        "div",
        { className: "actions" },
        element("button", { id: "seal", type: "submit", className: "primary" }, "Seal it"),
      ),
    ),
    status,
    sealed,
  );
}
