// One table: its figures, rejected drops, quarantined rows, a key's history, and its versions.

import { drawAnswer } from "./answers.js";
import { count, counted, element, link, moment, note, size, table, withProperties } from "./dom.js";
import { health, lastDrop, waiting } from "./overview.js";
import { timeline } from "./timeline.js";
import { chart, isRepair, repairs, versionList } from "./versions.js";

const figure = (label, ...value) => element("div", element("dt", label), element("dd", value));

function summary(row, isStale, status) {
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
    note(link("← All tables", {})),
    element("h2.title", row.table, badge),
    explanations.map((explanation) => element(`p.notice.${level}`, explanation)),
    row.undone > 0 && remedy({ when: "To apply the undone drops again, and any rejected ones", command: row.retry }),
    row.undone > 0 && remedy({ when: "To go on without them", command: row.dismiss }),
    row.held && row.rejected + row.undone === 0 && remedy({ when: "Only the reason of a rejection is left. To clear it", command: row.dismiss }),
    element("dl.wide", figure("Last drop", lastDrop(row)), figure("Waiting", waiting(row))),
    drawAnswer(status, figures),
  ];
}

const remedy = ({ when, command }) => element("div.remedy", element("small", `${when}:`), element("code", command));

function rejections(drops, hasMore) {
  const item = ({ drop, error, time, remedies }) => {
    const faults = error?.startsWith(`${drop}: `) ? error.slice(drop.length + 2) : (error ?? "No reason is on file.");
    return element("li.notice.warn", element("b", drop), element("small", moment(time)), element("div.faults", faults), remedies.map(remedy));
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
  return element("form#search", [
    withProperties(element("input"), { type: "hidden", name: "table", defaultValue: place.get("table") }),
    columns.map((column, at) => field(column, { name: "key", defaultValue: place.getAll("key")[at] ?? "" })),
    field("at table version", { name: "version", type: "number", min: 0, placeholder: "newest", defaultValue: place.get("version") ?? "" }),
    element("button", "Show"),
  ]);
}

export function tableParts(row, isStale, place, answerFor) {
  const of = (rest) => answerFor(`tables/${encodeURIComponent(row.table)}${rest}`);
  const section = (id, title, ...content) => element(`section#${id}`, element("h2", title), content);
  const [status, versions] = [of(""), of("/versions?all=true")];
  const query = new URLSearchParams([...place].filter(([name]) => name === "key" || name === "version"));
  const key = place.getAll("key").join(", ");
  return [
    element("section#summary", summary(row, isStale, status)),
    row.rejected > 0 && section("rejected", counted(row.rejected, "rejected drop"), drawAnswer(of("/rejected"), rejections)),
    status.data?.quarantined > 0 && section("quarantine", "Quarantined rows", drawAnswer(of("/quarantine"), badRows)),
    status.data?.key.length > 0 && section("lookup", "Look up a key", searchForm(status.data.key, place)),
    place.has("key") && section("history", `History of ${key}`, drawAnswer(of(`/history?${query}`), timeline)),
    versions.data?.some(isRepair) && section("repairs", "Repairs", drawAnswer(versions, repairs)),
    versions.data?.length > 0 && section("chart", "Changes per drop", drawAnswer(versions, chart)),
    section("versions", "Versions", drawAnswer(versions, versionList)),
  ];
}
