// One table: its figures, rejected drops, quarantined rows, a key's history, and its versions.

import { drawAnswer } from "./answers.js";
import { columnChart } from "./columns.js";
import { count, counted, element, keyed, link, moment, note, size, table, withProperties } from "./dom.js";
import { health, lastDrop, waiting } from "./overview.js";
import { historyTitle, timeline } from "./timeline.js";
import { chart, repairs, versionList } from "./versions.js";

// A larger table's columns are charted only when the reader asks, since that reads all of it.
const SMALL_BYTES = 256 << 20;
// How many lines of a rejection show before its commands.
const FIRST_FAULTS = 3;

const figure = (label, ...value) => element("div", element("dt", label), element("dd", value));

function summary(row, isStale, status, filter) {
  const { badge, level, explanations } = health(row, isStale);
  const figures = (own) => [
    own.warning && element("p.notice.warn", own.warning),
    element("dl", [
      figure("Version", own.version === null ? "none" : count(own.version)),
      figure("Live keys", count(own.live_keys), element("small", counted(own.rows, "row"))),
      figure("Quarantined", counted(own.quarantined, "row")),
      figure("Size", size(own.live_bytes), element("small", `${size(own.old_bytes)} in old versions, ${size(own.state_bytes)} of state`)),
    ]),
  ];
  return [
    note(link("← All tables", filter ? { filter } : {})),
    element("h2.title", row.table, badge),
    explanations.map((explanation) => element(`p.notice.${level}`, explanation)),
    row.undone > 0 && remedy({ when: "To apply the undone drops again, and any rejected ones", command: row.retry }),
    row.undone > 0 && remedy({ when: "To go on without them", command: row.dismiss }),
    row.held && row.rejected + row.undone === 0 && remedy({ when: "Only the reason of a rejection is left. To clear it", command: row.dismiss }),
    element("dl.wide", figure("Last drop", lastDrop(row)), figure("Waiting", waiting(row)), row.lag_bytes !== null && lag(row)),
    drawAnswer(status, figures),
  ];
}

const lag = (row) => figure("Database lag", size(row.lag_bytes), element("small", `of log that ${row.database} keeps for annals`));

const remedy = ({ when, command }) => element("div.remedy", element("small", `${when}:`), element("code", command));

function rejections(drops, hasMore) {
  const item = ({ drop, error, time, remedies }) => {
    const faults = error?.startsWith(`${drop}: `) ? error.slice(drop.length + 2) : (error ?? "No reason is on file.");
    const lines = faults.split("\n");
    const rest = lines.splice(FIRST_FAULTS);
    const more = rest.length > 0 && element("details", element("summary", counted(rest.length, "more line")), element("div.faults", rest.join("\n")));
    const said = [element("b", drop), element("small", moment(time)), element("div.faults", lines.join("\n")), more];
    return keyed(drop, element("li.notice.warn", said, remedies.map(remedy)));
  };
  return [hasMore && note(`Only the newest ${drops.length} are shown.`), element("ul", drops.map(item))];
}

function badRows(rows, hasMore) {
  const cells = ({ drop, file, row, column, reason, text }) =>
    [[drop, file].filter(Boolean).join("/"), row, column, reason, text].map((value) => element("td.value", value));
  return [
    hasMore && note(`Only ${rows.length} are shown, from the newest drops. `, element("code", "annals quarantine"), " lists all."),
    table(["Drop", "Row", "Column", "Reason", "Text"], rows.map(cells)),
  ];
}

function searchForm(columns, place) {
  const field = (label, properties) => element("label", label, withProperties(element("input"), { autocomplete: "off", ...properties }));
  const hidden = (name) => keyed(name, withProperties(element("input"), { type: "hidden", name, defaultValue: place.get(name) }));
  return element("form#search", [
    ["table", "filter", "columns"].filter((name) => place.has(name)).map(hidden),
    columns.map((column, at) => field(column, { name: "key", defaultValue: place.getAll("key")[at] ?? "" })),
    field("at table version", { name: "version", type: "number", min: 0, placeholder: "newest", defaultValue: place.get("version") ?? "" }),
    element("button", "Show"),
  ]);
}

const section = (id, title, ...content) => element(`section#${id}`, element("h2", title), content);

// While it loads, it keeps the height of the history before it, so that the page does not jump.
function keyHistory(answer, place, newest) {
  const isLoading = answer.data === undefined && !answer.error;
  const minHeight = isLoading ? `${document.getElementById("history")?.offsetHeight ?? 0}px` : "";
  return withProperties(section("history", historyTitle(place, newest), drawAnswer(answer, timeline)), {}, { minHeight });
}

function columns(own, place, of) {
  if (own.live_bytes <= SMALL_BYTES || place.has("columns")) return drawAnswer(of("/columns"), columnChart);
  return note(link("Draw the chart", [...place, ["columns", "all"]]), `. That reads the table's ${size(own.live_bytes)}.`);
}

export function tableParts(row, isStale, place, answerFor) {
  const stamp = JSON.stringify([row.version, row.rejected, row.troubles, isStale]);
  const of = (rest) => answerFor(`tables/${encodeURIComponent(row.table)}${rest}`, stamp);
  const query = new URLSearchParams([...place].filter(([name]) => name === "key" || name === "version"));
  // A browser has few connections, so the key is asked for first, and the costly answers only once storage has given one.
  const history = place.has("key") && of(`/history?${query}`);
  const status = of("");
  const versions = of("/versions?all=true");
  const mended = versions.data?.length > 0 && of("/repairs");
  return [
    element("section#summary", summary(row, isStale, status, place.get("filter"))),
    row.rejected > 0 && section("rejected", counted(row.rejected, "rejected drop"), drawAnswer(of("/rejected"), rejections)),
    status.data?.quarantined > 0 && section("quarantine", "Quarantined rows", drawAnswer(of("/quarantine"), badRows)),
    status.data?.key.length > 0 && section("lookup", "Look up a key", searchForm(status.data.key, place)),
    history && keyHistory(history, place, row.version),
    (mended.error || mended.data?.length > 0) && section("repairs", "Repairs", drawAnswer(mended, repairs)),
    versions.data?.length > 0 && section("chart", "Changes per drop", drawAnswer(versions, chart)),
    status.data?.rows > 0 && section("columns", "Changes per column", columns(status.data, place, of)),
    section("versions", "Delta versions", drawAnswer(versions, versionList)),
  ];
}
