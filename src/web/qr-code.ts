import { encode } from "uqr";

const SVG = "http://www.w3.org/2000/svg";
/** The blank border that the standard asks for, in modules. */
const QUIET_ZONE = 4;
const MIN_WIDTH_PX = 148;
const MIN_MODULE_PX = 3;

/** Black on white in either colour scheme, since not every scanner reads the reverse. */
export function qrCode(text: string, description: string): SVGElement {
  const { size, data } = encode(text, { border: QUIET_ZONE });
  const squares = data.flatMap((row, y) =>
    row.map((isDark, x) => (isDark ? `M${x} ${y}h1v1h-1z` : "")),
  );
  const image = shape("svg", {
    class: "qr",
    role: "img",
    "aria-label": description,
    viewBox: `0 0 ${size} ${size}`,
    width: size * Math.max(MIN_MODULE_PX, Math.ceil(MIN_WIDTH_PX / size)),
    "shape-rendering": "crispEdges",
  });
  image.append(
    shape("rect", { width: size, height: size, fill: "#fff" }),
    shape("path", { d: squares.join(""), fill: "#000" }),
  );
  return image;
}

function shape(tag: string, attributes: Record<string, string | number>): SVGElement {
  const made = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  return made;
}
