// One key: a timeline, what happened to it, and all its versions' values. The worker says what happened, and this only draws it.

import { capital, count, counted, element, keyed, note, table, withProperties } from "./dom.js";
import { unlessSame } from "./redraw.js";

// Shares of the line's width: the least that a stretch gets, and what the last one gets.
const THINNEST = 0.03;
const OPEN = 0.2;
const MOST_STRETCHES = 24;

export function historyTitle(place, newest) {
  const version = place.get("version");
  const isEarlier = Boolean(version) && Number(version) !== newest;
  return [`History of ${place.getAll("key").join(", ")}`, isEarlier && element("mark", `as of the earlier Delta version ${version}`)];
}

const when = (event) => event.time ?? "at an unknown time";
const isCurrent = (event, history) => event.what !== "deleted" && history.versions[event.number - 1 - history.earlier].current;

// A stretch lasts from one event to the next.
function line(history) {
  const events = history.events.slice(-MOST_STRETCHES);
  const total = events.at(-1).ticks - events[0].ticks || 1;
  const draw = (event, at) => {
    const next = events[at + 1];
    const share = next?.ticks && event.ticks ? Math.max(THINNEST, (next.ticks - event.ticks) / total) : OPEN;
    const [kind, label] = event.what === "deleted" ? ["gap", "gone"] : isCurrent(event, history) ? ["current", `${event.number} · current`] : ["closed", `${event.number}`];
    const stretch = element(`div.stretch${kind === "current" ? ".last" : ""}`, element(`div.bar.${kind}`, label), element("span", event.time?.split(" ")[0]));
    return withProperties(stretch, { title: `${when(event)} to ${next ? when(next) : "now"}` }, { flexGrow: 100 * share });
  };
  const hidden = history.events.length - events.length;
  return [element("div.timeline", events.map(draw)), hidden > 0 && note(`The timeline leaves out ${counted(hidden, "earlier event")}.`)];
}

const cell = (value) => value ?? element("i", "NULL");

// In words that wrap, so that no change is out of sight however many columns there are.
function story(history) {
  const change = ({ column, from, to }) => element("div.change", `${history.columns[column].name}: `, cell(from), " → ", element("mark", cell(to)));
  const item = (event) => {
    const isRepeat = event.what === "changed" && event.changes.length === 0;
    const badge = event.what === "deleted" ? element("span.badge.deleted", "✕") : element(`span.badge.${isCurrent(event, history) ? "current" : "closed"}`, `${event.number}`);
    const what = element("b.what", isRepeat ? "Seen again, unchanged" : capital(event.what));
    const time = element("span.when", event.is_first_start ? `with first_start, ${event.time}, in place of its time` : when(event));
    return keyed(`${event.what} ${event.number}`, element("li", badge, element("div", what, " ", time, event.changes.map(change))));
  };
  const list = withProperties(element("ol.changes", history.events.map(item).reverse()), { tabIndex: 0 });
  return [note(`${counted(history.events.length, "event")}, the newest first:`), list];
}

function values({ versions, columns, events, earlier }) {
  const opening = new Map(events.filter(({ what }) => what !== "deleted").map((event) => [event.number, event]));
  const row = (version, index) => {
    const number = earlier + index + 1;
    const changed = opening.get(number)?.changes.map(({ column }) => column) ?? [];
    const [from, to] = version.local;
    return [
      element("td", `${number}`, version.deleted && element("i", " deleted")),
      element("td", from),
      element("td", to ?? element("i", version.current ? "current" : "no end")),
      version.values.map((value, at) => element("td.value", changed.includes(at) ? element("mark", cell(value)) : cell(value))),
    ];
  };
  return [note(`${counted(versions.length, "row")}, the oldest first:`), table(["#", "From", "To", ...columns.map(({ name }) => name)], versions.map(row))];
}

// For each answer, its text without the table's version, which a drop for another key changes too.
const signatures = new WeakMap();

export function timeline(history) {
  if (history.versions.length === 0) return note(`Delta version ${history.version} of the table has no such key.`);
  if (!signatures.has(history)) signatures.set(history, JSON.stringify({ ...history, version: null }));
  const remarks = [
    history.time_type !== "integer" && `Dates and times are in the table's zone, ${history.zone}.`,
    `Shown as of Delta version ${count(history.version)}.`,
    history.versions.some((version) => version.stored_to) && "“To” is as it is stored: the version's end, less end_offset.",
    history.earlier > 0 && `Not shown: ${counted(history.earlier, "earlier version")}.`,
  ];
  const draw = () => [history.events.length > 0 && [line(history), story(history)], values(history)];
  return [note(remarks.filter(Boolean).join(" ")), unlessSame("story", signatures.get(history), draw)];
}
