// The page is drawn from two things alone: its address, such as #table=NAME&key=VALUE&version=N, and the worker's answers.

import { drawAnswer, failure, takeToken, withAnswers } from "./answers.js";
import { element, show, withProperties } from "./dom.js";
import { filterForm, overview } from "./overview.js";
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
  const rows = ({ tables }) => overview(tables, place.get("filter") ?? "", Boolean(all.error));
  return [all.data && lost && alert(element("p.notice.warn", lost)), filterForm(), element("section#overview", drawAnswer(all, rows))];
}

function draw() {
  takeToken();
  const place = currentPlace();
  withAnswers((answerFor) => show(main, parts(place, answerFor).filter(Boolean)), draw);
  const filter = main.querySelector("#filter input");
  if (filter && filter.value !== (place.get("filter") ?? "")) filter.value = place.get("filter") ?? "";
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
addEventListener("hashchange", draw);
setInterval(() => document.hidden || draw(), TICK_MS);
draw();
