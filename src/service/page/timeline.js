// One key's versions: a time line, and under it their values with the changes marked.

import { counted, element, table, withProperties } from "./dom.js";

// Shares of the line's width: the least that a version gets, and what an open one gets.
const THINNEST = 0.03;
const OPEN = 0.2;

const shown = (time) => time.replace("T", " ").replace(/( 00:00:00)?Z$/, "");

function state(version) {
  return version.current ? "current" : version.deleted ? "deleted" : "closed";
}

function line({ versions, time_type }) {
  const at = (time) => (time_type === "integer" ? Number(time) : Date.parse(time));
  const stretches = versions.flatMap((version, index) => {
    const own = { ...version, number: index + 1 };
    const next = versions[index + 1];
    const isGap = version.to !== null && next?.from !== version.to;
    return isGap ? [own, { from: version.to, to: next?.from ?? null }] : [own];
  });
  const total = at(stretches.at(-1).from) - at(stretches[0].from) || 1;
  const draw = ({ from, to, number, ...version }) => {
    const share = to === null ? OPEN : Math.max(THINNEST, (at(to) - at(from)) / total);
    const bar = number ? element(`div.bar.${state(version)}`, String(number)) : element("div.bar.gap", "gone");
    const title = `${shown(from)} to ${to === null ? "now" : shown(to)}`;
    return withProperties(element("div.stretch", bar, element("span", shown(from))), { title }, { flexGrow: 100 * share });
  };
  return element("div.timeline", stretches.map(draw));
}

function values({ versions, columns }) {
  const headings = ["#", "From", "To", ...columns.map(({ name }) => name)].map((name) => element("th", name));
  const row = (version, index) => [
    element("td", element(`span.badge.${state(version)}`, String(index + 1))),
    element("td", shown(version.from)),
    element("td", version.to === null ? element("i", state(version)) : shown(version.to)),
    ...version.values.map((value, column) => {
      const isChanged = index > 0 && !columns[column].surrogate && value !== versions[index - 1].values[column];
      const text = value ?? element("i", "NULL");
      return element("td.value", isChanged ? element("mark", text) : text);
    }),
  ];
  return withProperties(element("div.scroll.tall", table(headings, versions.map(row))), { tabIndex: 0 });
}

export function timeline(history) {
  if (history.versions.length === 0) {
    return [element("p.quiet", `Version ${history.version} of the table has no such key.`)];
  }
  const earlier = history.earlier ? ` Not shown: ${counted(history.earlier, "earlier version")}.` : "";
  const note = element("p.quiet", `Shown as of table version ${history.version}. `, element("mark", "Marked"), ` values changed.${earlier}`);
  return [line(history), values(history), note];
}
