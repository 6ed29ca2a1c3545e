// Builds elements. Strings only ever become text nodes, so no value or file name can become markup.

// `selector` is a tag, with any #id and .classes.
export function element(selector, ...children) {
  const [head, ...classes] = selector.split(".");
  const [tag, id] = head.split("#");
  const node = document.createElement(tag);
  if (id) node.id = id;
  node.classList.add(...classes);
  node.append(...children.flat(Infinity).filter((child) => child !== null && child !== undefined && child !== false));
  return node;
}

export function withProperties(node, properties, style = {}) {
  Object.assign(node.style, style);
  return Object.assign(node, properties);
}

export const link = (text, place) => withProperties(element("a", text), { href: `#${new URLSearchParams(place)}` });

export const note = (...text) => element("p.quiet", text);

// Lets a redraw find the element again among its siblings.
export function keyed(key, node) {
  node.dataset.key = key;
  return node;
}

// A row is its cells, or a <tr>.
export function table(headings, rows) {
  const head = element("thead", element("tr", headings.map((name) => (name instanceof Node ? name : element("th", name)))));
  const whole = element("table", head, element("tbody", rows.map((row) => (row instanceof Node ? row : element("tr", row)))));
  return withProperties(element("div.scroll", whole), { tabIndex: 0 });
}

export const capital = (text) => text[0].toUpperCase() + text.slice(1);

export const count = (number) => number?.toLocaleString("en") ?? "";

export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const moment = (time) => time?.replace("T", " ").replace(/(\.\d+)?Z$/, " UTC") ?? "";

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10));
  return `${(bytes / 1024 ** power).toFixed(power && 1)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}
