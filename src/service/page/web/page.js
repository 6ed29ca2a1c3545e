// The page is drawn from two things alone: its address, such as #table=NAME&key=VALUE&version=N&filter=TEXT, and the worker's answers.

import { drawAnswer, failure, takeToken, withAnswers } from "./answers.js";
import { element, withProperties } from "./dom.js";
import { filterForm, overview } from "./overview.js";
import { redraw } from "./redraw.js";
import { tableParts } from "./table.js";

const TICK_MS = 1_000;

const main = document.querySelector("main");
const currentPlace = () => new URLSearchParams(location.hash.slice(1));
const alert = (text) => withProperties(element("div#alert", text), { role: "alert" });

function parts(place, answerFor) {
  const [all, name] = [answerFor("overview"), place.get("table")];
  const row = all.data?.tables.find((own) => own.table === name);
  document.title = row ? `${name} · annals` : "annals";
  if (row) return [all.error && alert(failure(all)), ...tableParts(row, Boolean(all.error), place, answerFor)];
  const lost = name !== null ? `There is no table named “${name}”.` : place.has("key") && "This link names no table.";
  const filter = place.get("filter") ?? "";
  const rows = ({ tables }) => overview(tables, filter, Boolean(all.error));
  return [all.data && lost && alert(element("p.notice.warn", lost)), filterForm(filter), element("section#overview", drawAnswer(all, rows))];
}

function draw() {
  takeToken();
  const place = currentPlace();
  withAnswers((answerFor) => redraw(main, parts(place, answerFor).filter(Boolean)), draw);
}

main.addEventListener("input", ({ target }) => {
  if (target.name !== "filter") return;
  history.replaceState(null, "", `#${new URLSearchParams({ filter: target.value })}`);
  draw();
});
main.addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = new URLSearchParams(new FormData(event.target));
});
main.addEventListener("click", ({ target }) => {
  const table = target.hash !== undefined && new URLSearchParams(target.hash.slice(1)).get("table");
  if (table !== false && table !== currentPlace().get("table")) setTimeout(() => scrollTo(0, 0));
});
// This comes before the browser restores the scrolling.
addEventListener("popstate", draw);
addEventListener("hashchange", draw);
setInterval(() => document.hidden || draw(), TICK_MS);
draw();
