// How often each column has changed over time. All bars share one scale, and the column that was blanked most comes first.

import { count, counted, element, keyed, note, withProperties } from "./dom.js";
import { unlessSame } from "./redraw.js";

const MOST_COLUMNS = 40;

const sum = (counts) => counts.reduce((total, one) => total + one, 0);

function rows({ periods, columns, has_stretches, one_in }) {
  const span = (at) => (!has_stretches ? periods[at] : at + 1 < periods.length ? `${periods[at]} to ${periods[at + 1]}` : `${periods[at]} onwards`);
  const all = columns.map((column) => ({ ...column, changes: sum(column.changed), blanks: sum(column.blanked) }));
  const changed = all.filter(({ changes }) => changes > 0).sort((a, b) => b.blanks - a.blanks || b.changes - a.changes);
  const top = Math.max(...changed.map((column) => Math.max(...column.changed)));
  const row = (column) => {
    const bar = (_, at) => {
      const [changes, blanks] = [column.changed[at], column.blanked[at]];
      const piece = (kind, own) => own > 0 && withProperties(element(`div.${kind}`), {}, { height: `${(100 * own) / top}%` });
      const title = `${span(at)}: ${counted(changes, "change")}, ${count(blanks)} blanked`;
      return withProperties(element("div.column", piece("deleted", blanks), piece("changed", changes - blanks)), { title, role: "img" });
    };
    const worst = span(column.blanked.indexOf(Math.max(...column.blanked)));
    const blanked = column.blanks > 0 && element("mark", `${count(column.blanks)} blanked, most ${has_stretches ? "from" : "at"} ${worst}`);
    const label = element("div.axis", element("span", element("b", column.name), ` ${counted(column.changes, "change")}`), blanked);
    return keyed(column.name, element("li", label, element("div.columns", periods.map(bar))));
  };
  const legend = [["changed", "changed"], ["deleted", "blanked to NULL or empty text"]].map(([kind, words]) => element("span", element(`span.swatch.${kind}`), words));
  return [
    element("div.axis", `A full bar is ${counted(top, "change")}.`, element("span.legend", legend)),
    element("ul", changed.slice(0, MOST_COLUMNS).map(row)),
    element("div.axis", element("span", periods[0]), element("span", periods.at(-1))),
    changed.length > MOST_COLUMNS && note(`Not shown: ${counted(changed.length - MOST_COLUMNS, "column")} with fewer changes.`),
    changed.length < all.length && note(`${one_in > 1 ? "Unchanged in that sample" : "Never changed"}: ${counted(all.length - changed.length, "column")}.`),
  ];
}

export function columnChart(counts) {
  const sample = counts.one_in > 1 && `a sample of one key in ${count(counts.one_in)}`;
  if (!counts.columns.some(({ changed }) => sum(changed) > 0)) return note(`No tracked value has changed ${sample ? `in ${sample}` : "yet"}.`);
  const about = `The tracked columns, as of Delta version ${count(counts.version)}.${sample ? ` The counts are estimates from ${sample}.` : ""}`;
  return [note(about), unlessSame("by-column", JSON.stringify({ ...counts, version: null }), () => rows(counts))];
}
