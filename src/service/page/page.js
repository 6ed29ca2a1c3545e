// The page's state is in its address: #table=NAME&key=VALUE&version=N.

import { count, counted, element, moment, size, table, withProperties } from "./dom.js";
import { timeline } from "./timeline.js";

const REFRESH_MS = 10_000;
const KINDS = ["inserted", "changed", "deleted"];

const place = () => new URLSearchParams(location.hash.slice(1));
const part = (id) => document.getElementById(id);
const drawn = new Map();

// Draws a part only if its data changed, so that a refresh keeps selections, focus and scrolling.
function show(id, data, draw) {
  const text = JSON.stringify(data);
  if (drawn.get(id) !== text) part(id).replaceChildren(...[draw(data)].flat().filter(Boolean));
  drawn.set(id, text);
}

async function ask(...path) {
  const response = await fetch(new URL(`api/${path.join("/")}`, location.origin + location.pathname));
  const text = await response.text();
  if (response.ok) return JSON.parse(text);
  throw new Error(text.startsWith("{") ? JSON.parse(text).error : text);
}

function health(status) {
  if (status.problem) return ["bad", "Not taking drops"];
  if (status.held) return ["bad", "Held by a rejected drop"];
  return status.rejected || status.warning ? ["warn", "Needs a look"] : ["good", "Healthy"];
}

function tabs([tables, chosen]) {
  return tables.map((status) => {
    const [level, title] = health(status);
    const link = element("a", element(`span.dot.${level}`), status.table, status.waiting ? element("small", `${status.waiting} waiting`) : null);
    const href = `#${new URLSearchParams({ table: status.table })}`;
    return withProperties(link, { href, title, ariaCurrent: status.table === chosen ? "page" : null });
  });
}

function summary(status) {
  const [level, words] = health(status);
  const figure = (label, value, note) => element("div", element("dt", label), element("dd", value, note && element("small", note)));
  const figures = status.live_keys !== undefined && element("dl", [
    figure("Version", status.version === null ? "none" : count(status.version)),
    figure("Live keys", count(status.live_keys), counted(status.rows, "row")),
    figure("Waiting", count(status.waiting), status.oldest_waiting && `since ${moment(status.oldest_waiting)} UTC`),
    figure("Rejected", count(status.rejected)),
    status.quarantined > 0 && figure("Quarantined", count(status.quarantined), "bad rows"),
    figure("Size", size(status.live_bytes), `${size(status.old_bytes)} in old versions`),
  ]);
  return [
    element("h2.title", status.table, element("span.health", element(`span.dot.${level}`), words)),
    status.problem && element("p.notice.bad", status.problem),
    status.warning && element("p.notice.warn", status.warning),
    figures,
  ];
}

function rejections(drops) {
  part("rejected").hidden = drops.length === 0;
  const item = ({ drop, error, time }) => {
    const reason = error?.startsWith(`${drop}: `) ? error.slice(drop.length + 2) : (error ?? "No reason is on file.");
    return element("li.notice.warn", element("b", drop), time && element("small", `${moment(time)} UTC`), element("div", reason));
  };
  return [element("h2", "Rejected drops"), element("ul", drops.map(item))];
}

function chart(versions) {
  const drops = versions.filter((version) => "inserted" in version).reverse();
  if (drops.length === 0) return element("p.quiet", "No drop has been applied yet.");
  const total = (drop) => KINDS.reduce((sum, kind) => sum + drop[kind], 0);
  // A first load would flatten every later drop, so a bar that dwarfs the others is cut off.
  const [largest, second = 0] = drops.map(total).sort((a, b) => b - a);
  const top = Math.max(1, second > 0 && largest > 4 * second ? Math.ceil(1.25 * second) : largest);
  const column = (drop) => {
    const height = (kind) => `${(100 * drop[kind]) / Math.max(top, total(drop))}%`;
    const pieces = KINDS.filter((kind) => drop[kind]).map((kind) => withProperties(element(`div.${kind}`), {}, { height: height(kind) }));
    const title = `${drop.drop} (version ${drop.version}): ${KINDS.map((kind) => `${count(drop[kind])} ${kind}`).join(", ")}`;
    return withProperties(element(total(drop) > top ? "div.column.cut" : "div.column", pieces), { title, role: "img" });
  };
  const legend = KINDS.map((kind) => element("span", element(`span.dot.${kind}`), kind));
  return [
    element("div.axis", counted(top, "key"), element("span.legend", legend)),
    element("div.columns", drops.map(column)),
    element("div.axis", element("span", `version ${drops[0].version}`), element("span", `version ${drops.at(-1).version}`)),
  ];
}

function versionList(versions) {
  if (versions.length === 0) return element("p.quiet", "The first drop creates the table.");
  const counts = [...KINDS, "unchanged"];
  const headings = [
    ...["Version", "Committed (UTC)", "Operation", "Drop"].map((name) => element("th", name)),
    ...counts.map((name) => element("th.number", name[0].toUpperCase() + name.slice(1))),
  ];
  const row = (version) => [
    element("td", String(version.version)),
    element("td", moment(version.time)),
    element("td", version.operation.toLowerCase()),
    element("td.value", version.drop ?? version.migration ?? ("restored_version" in version ? `to version ${version.restored_version}` : "")),
    ...counts.map((kind) => element("td.number", count(version[kind]))),
  ];
  return table(headings, versions.map(row));
}

function searchForm([columns, hash]) {
  const given = new URLSearchParams(hash);
  const field = (label, properties) => element("label", label, withProperties(element("input"), { autocomplete: "off", ...properties }));
  return [
    ...columns.map((column, at) => field(column, { name: "key", value: given.getAll("key")[at] ?? "" })),
    field("at table version", { name: "version", type: "number", min: 0, placeholder: "newest", value: given.get("version") ?? "" }),
    element("button", "Show"),
  ];
}

// `isLatest` says whether the page has not moved on while the answer was on its way.
async function search(name, isLatest) {
  const history = place().has("key") ? await ask("tables", name, `history?${place()}`).catch((error) => error.message) : null;
  if (!isLatest()) return;
  show("history", history, () => history && (history.versions ? timeline(history) : element("p.notice.warn", history)));
}

let turns = 0;

async function refresh({ searches }) {
  const turn = searches ? ++turns : turns;
  const isLatest = () => turn === turns;
  try {
    const tables = await ask("tables");
    if (!isLatest()) return;
    const status = tables.find((own) => own.table === place().get("table")) ?? tables[0];
    const name = encodeURIComponent(status.table);
    document.title = `${status.table} · annals`;
    show("tables", [tables, status.table], tabs);
    show("summary", status, summary);
    show("search", [status.key, String(place()), status.table], searchForm);
    if (searches) search(name, isLatest);
    const [versions, rejected] = await Promise.all([ask("tables", name, "versions"), ask("tables", name, "rejected")]);
    if (!isLatest()) return;
    show("rejected", rejected, rejections);
    show("chart", versions, chart);
    show("versions", versions, versionList);
    part("offline").hidden = true;
  } catch (error) {
    withProperties(part("offline"), { hidden: false, textContent: `These figures may be out of date: ${error.message}` });
  }
}

part("search").addEventListener("submit", (event) => {
  event.preventDefault();
  const chosen = place().has("table") ? [["table", place().get("table")]] : [];
  const hash = `#${new URLSearchParams([...chosen, ...new FormData(event.target)])}`;
  if (hash === location.hash) refresh({ searches: true });
  location.hash = hash;
});
addEventListener("hashchange", () => refresh({ searches: true }));
setInterval(() => document.hidden || refresh({ searches: false }), REFRESH_MS);
refresh({ searches: true });
