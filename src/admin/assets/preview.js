// Shows a body. Text becomes a text node and an image is drawn on a canvas, so no body is ever a
// document, and none has a URL on this origin.

import { element } from "./view.js";

/** @import { Preview } from "./api.js" */

/** A small file can claim any size, and is drawn no larger than this. */
const MAX_SIDE = 1024;
const MAX_INDENT = 20;

/**
 * Indents JSON token by token. Parsing it would round large numbers, and fail on a cut body.
 * @param {string} json
 */
function indented(json) {
  let depth = 0;
  const line = () => `\n${"  ".repeat(Math.min(Math.max(depth, 0), MAX_INDENT))}`;
  return json.replace(/"(?:[^"\\]|\\.)*"?|\{\s*\}|\[\s*\]|[{}[\],:]|\s+/g, (token) => {
    if (token === "{" || token === "[") depth++;
    if (token === "}" || token === "]") depth--;
    if (["{", "[", ","].includes(token)) return token + line();
    if (["}", "]"].includes(token)) return line() + token;
    return token === ":" ? ": " : token.trim();
  });
}

/** @param {string} base64 */
async function picture(base64) {
  const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  const image = await createImageBitmap(new Blob([bytes])).catch(() => null);
  if (!image) return [element("p", "muted", "It starts like an image, but this browser cannot decode it.")];
  const scale = Math.min(MAX_SIDE / Math.max(image.width, image.height), 1);
  const canvas = document.createElement("canvas");
  [canvas.width, canvas.height] = [Math.ceil(image.width * scale), Math.ceil(image.height * scale)];
  canvas.getContext("2d")?.drawImage(image, 0, 0, canvas.width, canvas.height);
  const caption = `An image of ${image.width} × ${image.height} pixels`;
  image.close();
  return [canvas, element("p", "muted", caption)];
}

/** @param {Preview} preview */
export async function previewed({ kind, content, content_type, is_cut }) {
  if (kind === "image") return picture(content);
  if (!content) return [element("p", "muted", is_cut ? "Its start is not stored." : "The body is empty.")];
  const isJson = kind === "text" && /[/+]json\s*(;|$)/i.test(content_type ?? "") && /^\s*[{[]/.test(content);
  const shown = element("pre", kind, isJson ? indented(content) : content);
  shown.tabIndex = 0;
  return is_cut ? [shown, element("p", "muted", "This is only its start.")] : [shown];
}
