// Every table in a row, the worst first.

import { count, counted, element, keyed, link, moment, note, size, table, withProperties } from "./dom.js";

// From worst to best. Each has a sign of its own, so that nothing rests on colour.
const LEVELS = { bad: "✕", warn: "!", unknown: "?", good: "✓" };

// For each trouble that the worker can name: [level, words, explanation].
const TROUBLES = {
  faulty: (row) =>
    row.problem
      ? ["bad", "Faulty", `Since ${moment(row.problem_since)}: ${row.problem}`]
      : ["bad", "Not answering", `The worker has been waiting for its storage since ${moment(row.stalled_since)}.`],
  held: (row) => ["bad", "Held", `Later drops wait for ${row.undone > 0 ? "an undone" : "a rejected"} one.`],
  undone: (row) => ["bad", counted(row.undone, "undone drop"), "The table lacks drops that it had taken, as after a rollback."],
  behind: (row) => ["warn", "Behind", `Database ${row.database} keeps ${size(row.lag_bytes)} of log for annals, which is more than max_lag.`],
  overdue: (row) => ["warn", "Overdue", row.last_drop_at ? `A drop is expected every ${row.expect_every}.` : "It has never had a drop."],
  rejected: (row) => ["warn", counted(row.rejected, "rejected drop")],
};

// Nothing is called healthy on the strength of an answer that is out of date.
export function health(row, isStale) {
  const found = row.troubles.map((name) => TROUBLES[name](row));
  const well = isStale ? ["unknown", "Unknown"] : row.is_read ? ["good", "Healthy"] : ["unknown", "Starting"];
  const all = found.length > 0 ? found : [well];
  const [level, words] = [all[0][0], all.map(([, words]) => words).join(", ")];
  const badge = element(`span.health.${level}`, withProperties(element("span.sign", LEVELS[level]), { ariaHidden: true }), element("span.words", words));
  return { level, words, badge, explanations: all.map(([, , explanation]) => explanation).filter(Boolean) };
}

export function lastDrop(row) {
  if (!row.last_drop_at) return row.is_read ? "none" : "unknown";
  return [element("span.name", row.last_drop), element("small", moment(row.last_drop_at), row.last_drop_had_bad_rows && ", with bad rows")];
}

export function waiting(row) {
  const work = row.busy?.applying ? `applying ${row.busy.applying}` : row.busy?.fetching ? `fetching from ${row.database}` : "upkeep";
  const busy = row.busy && `${work}, since ${moment(row.busy.since)}`;
  const others = row.waiting - row.unready.length;
  const reasons = [
    busy,
    ...(row.waiting === 0 ? [] : [
      row.problem && "until the fault is mended",
      row.held && "until the rejected or undone drop is retried or dismissed",
      row.next_run && `until the schedule's next run, at ${moment(row.next_run)}`,
      ...row.unready.map(({ drop, why }) => `${drop} is ${why}`),
      row.unready.length > 0 && others > 0 && `and ${counted(others, "more drop")}. The worker's log has each reason`,
    ]),
  ];
  return [row.waiting ? counted(row.waiting, "drop") : "nothing", reasons.filter(Boolean).map((reason) => element("small", reason))];
}

export function filterForm(filter) {
  const input = withProperties(element("input"), { name: "filter", type: "search", autocomplete: "off", defaultValue: filter });
  return withProperties(element("form#filter", element("label", "Filter by name or health", input)), { role: "search" });
}

export function overview(rows, filter, isStale) {
  const rank = ({ level }) => Object.keys(LEVELS).indexOf(level);
  const all = rows.map((row) => ({ row, ...health(row, isStale) }));
  const wanted = filter.toLowerCase().split(/\s+/);
  const shown = all.filter(({ row, words }) => wanted.every((word) => `${row.table} ${words}`.toLowerCase().includes(word)));
  shown.sort((a, b) => rank(a) - rank(b) || a.row.table.localeCompare(b.row.table, "en", { numeric: true }));
  const troubled = all.filter(({ level }) => level === "bad" || level === "warn").length;
  const cells = ({ row, badge, explanations }) => [
    element("td.table", link(row.table, { table: row.table, ...(filter && { filter }) })),
    element("td", badge, explanations.map((explanation) => element("small", explanation))),
    element("td.version.number", !row.is_read ? "unknown" : row.version === null ? "none" : count(row.version)),
    element("td.keys.number", row.is_read ? count(row.live_keys) : "unknown"),
    element("td.last", lastDrop(row)),
    element("td.waits", waiting(row)),
  ];
  return [
    element("h2", counted(all.length, "table"), troubled > 0 && `, ${troubled} in trouble`),
    shown.length < all.length && note(`The filter shows ${shown.length}.`),
    table(
      ["Table", "Health", element("th.number", "Version"), element("th.number", "Live keys"), "Last drop", "Waiting"],
      shown.map((own) => keyed(own.row.table, element("tr", cells(own)))),
    ),
  ];
}
