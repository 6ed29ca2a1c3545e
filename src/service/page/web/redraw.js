// Brings the page in line with a new drawing by changing only what differs. So elements keep their focus, selection and scrolling.

import { element } from "./dom.js";

// For an element of `unlessSame`, the signature of what it shows.
const signatures = new WeakMap();

// Builds a large part only if the element of that id shows something else.
export function unlessSame(id, signature, build) {
  const isSame = signatures.get(document.getElementById(id)) === signature;
  const part = element(`div#${id}`, !isSame && build());
  signatures.set(part, signature);
  return part;
}

// Nodes of one identity stand for each other, in order.
const identity = (node) => `${node.nodeName}#${node.id ?? ""}#${node.dataset?.key ?? ""}`;

function update(shown, wanted) {
  if (shown.nodeType === Node.TEXT_NODE) {
    if (shown.data !== wanted.data) shown.data = wanted.data;
    return;
  }
  if (signatures.has(wanted)) {
    if (signatures.get(shown) === signatures.get(wanted)) return;
    signatures.set(shown, signatures.get(wanted));
  }
  // What the reader has typed gives way only to a new address.
  if (shown.defaultValue !== wanted.defaultValue && shown.value !== wanted.defaultValue) shown.value = wanted.defaultValue;
  for (const name of new Set([...shown.getAttributeNames(), ...wanted.getAttributeNames()])) {
    const value = wanted.getAttribute(name);
    // It is the reader who opens a <details>.
    if (value === shown.getAttribute(name) || name === "open") continue;
    if (value === null) shown.removeAttribute(name);
    // The page's policy forbids setting a style as an attribute.
    else if (name === "style") shown.style.cssText = wanted.style.cssText;
    else shown.setAttribute(name, value);
  }
  redraw(shown, [...wanted.childNodes]);
}

export function redraw(parent, parts) {
  const spare = Map.groupBy(parent.childNodes, identity);
  const children = parts.map((part) => {
    const shown = spare.get(identity(part))?.shift();
    if (shown) update(shown, part);
    return shown ?? part;
  });
  for (const unwanted of [...spare.values()].flat()) unwanted.remove();
  let next = parent.firstChild;
  for (const child of children) {
    if (child === next) next = next.nextSibling;
    // Unlike insertBefore, this keeps the focus. Not every browser has it.
    else if (child.parentNode === parent && parent.moveBefore) parent.moveBefore(child, next);
    else parent.insertBefore(child, next);
  }
}
