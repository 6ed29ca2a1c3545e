// Builds elements. Strings only ever become text nodes, so no value or file name can become markup.

export function element(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes);
  node.append(...children.flat().filter((child) => child !== null && child !== undefined && child !== false));
  return node;
}

export function withProperties(node, properties, style = {}) {
  Object.assign(node.style, style);
  return Object.assign(node, properties);
}

export function table(headings, rows) {
  const head = element("thead", element("tr", headings));
  return element("table", head, element("tbody", rows.map((cells) => element("tr", cells))));
}

export const count = (number) => number?.toLocaleString("en") ?? "";

export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const moment = (time) => time?.replace("T", " ").replace(/(\.\d+)?Z$/, "") ?? "";

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10));
  return `${(bytes / 1024 ** power).toFixed(power && 1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}
