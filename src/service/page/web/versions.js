// A table's Delta versions, newest first: as a chart, as a list, and the repairs among them.

import { capital, count, counted, element, keyed, moment, note, table, withProperties } from "./dom.js";

const KINDS = ["inserted", "changed", "deleted"];

const cut = (versions, hasMore) => hasMore && note(`Only the newest ${versions.length} lines of `, element("code", "annals history"), " are shown.");

function subject(version) {
  const restored = "restored_version" in version ? `to version ${version.restored_version}` : null;
  const remarks = [version.replaces && `replaces ${version.replaces}`, version.reason, version.expired && "expired"];
  return [version.drop ?? version.migration ?? restored, remarks.filter(Boolean).map((remark) => element("i", ` (${remark})`))];
}

const described = (version) => [
  element("td", String(version.version)),
  element("td", moment(version.time)),
  element("td", version.operation.toLowerCase()),
  element("td.value", subject(version)),
];

export function repairs(versions, hasMore) {
  return [
    hasMore && note(`Only the newest ${versions.length} are shown. `, element("code", "annals history --all"), " lists all."),
    table(["Version", "Committed", "Operation", "What"], versions.map(described)),
  ];
}

export function versionList(versions, hasMore) {
  if (versions.length === 0) return note("The first drop creates the table.");
  const counts = [...KINDS, "unchanged"];
  const headings = ["Version", "Committed", "Operation", "Drop", ...counts.map((name) => element("th.number", capital(name)))];
  const row = (version) => keyed(version.version, element("tr", described(version), counts.map((kind) => element("td.number", count(version[kind])))));
  return [cut(versions, hasMore), table(headings, versions.map(row))];
}

export function chart(versions) {
  const drops = versions.filter((version) => "inserted" in version).reverse();
  if (drops.length === 0) return note("None of the versions below has the counts of a drop.");
  const total = (drop) => KINDS.reduce((sum, kind) => sum + drop[kind], 0);
  // A first load would flatten every later drop, so its bar alone may be cut off.
  const [first, later] = [total(drops[0]), Math.max(0, ...drops.slice(1).map(total))];
  const isCut = later > 0 && first > 4 * later;
  const top = Math.max(1, later, isCut ? 0 : first);
  const column = (drop) => {
    const height = (kind) => `${(100 * drop[kind]) / Math.max(top, total(drop))}%`;
    const pieces = KINDS.filter((kind) => drop[kind]).map((kind) => withProperties(element(`div.${kind}`), {}, { height: height(kind) }));
    const title = `${drop.drop} (version ${drop.version}): ${KINDS.map((kind) => `${count(drop[kind])} ${kind}`).join(", ")}`;
    return withProperties(element(total(drop) > top ? "div.column.cut" : "div.column", pieces), { title, role: "img" });
  };
  const legend = KINDS.map((kind) => element("span", element(`span.swatch.${kind}`), kind));
  return [
    element("div.axis", counted(top, "change"), element("span.legend", legend)),
    element("div.columns", drops.map(column)),
    element("div.axis", element("span", `version ${drops[0].version}`), element("span", `version ${drops.at(-1).version}`)),
    isCut && note(`The first bar is cut off. It stands for ${counted(first, "change")}.`),
  ];
}
