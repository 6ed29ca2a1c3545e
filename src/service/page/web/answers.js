// What the worker has said. Each answer is kept under the path that was asked for, and can be shown under no other.

import { element, moment, note } from "./dom.js";

const REFRESH_MS = 3_000;
// An answer about a table is asked for again when the table changes, and otherwise this seldom.
const SLOW_REFRESH_MS = 60_000;
// After this long without an answer, the last one counts as out of date.
const PATIENCE_MS = 5_000;
const GIVE_UP_MS = 70_000;

// For each path: { data, hasMore, at, error, isAsking, askedAt, stamp, unwanted }.
const answers = new Map();

// The worker's link has its token. That is kept for this origin, and taken out of the address, so that a copied link lacks it.
export function takeToken() {
  const place = new URLSearchParams(location.hash.slice(1));
  if (!place.has("token")) return;
  localStorage.setItem("token", place.get("token"));
  place.delete("token");
  history.replaceState(null, "", `#${place}`);
  answers.forEach((answer) => (answer.askedAt = 0));
}

const credentials = () => (localStorage.getItem("token") ? { authorization: `Bearer ${localStorage.getItem("token")}` } : {});

async function ask(path, answer, onChange) {
  answer.isAsking = true;
  const late = setTimeout(() => {
    answer.error = "There is no answer yet.";
    onChange();
  }, PATIENCE_MS);
  try {
    const url = new URL(`api/${path}`, location.origin + location.pathname);
    const signal = AbortSignal.any([answer.unwanted.signal, AbortSignal.timeout(GIVE_UP_MS)]);
    const response = await fetch(url, { headers: credentials(), signal });
    const text = await response.text();
    // It is from before `service.token` was set, and would hide the password that the browser sends.
    if (response.headers.get("www-authenticate")?.startsWith("Basic")) localStorage.removeItem("token");
    if (response.ok) {
      const hasMore = response.headers.has("x-has-more");
      Object.assign(answer, { data: JSON.parse(text), hasMore, at: new Date().toISOString(), error: null });
    } else {
      answer.error = text.startsWith("{") ? JSON.parse(text).error : `The answer is ${response.status} ${response.statusText}.`;
      // Only an outage leaves what was known worth showing.
      if (response.status < 502) answer.data = undefined;
    }
  } catch {
    answer.error = "The worker cannot be reached.";
  }
  clearTimeout(late);
  Object.assign(answer, { isAsking: false, askedAt: Date.now() });
  onChange();
}

// Runs `draw` with a function that gives the answer for a path. It keeps those fresh that `draw` wants, and forgets the rest.
// A `stamp` is a text that changes whenever the answer may have.
export function withAnswers(draw, onChange) {
  const wanted = new Set();
  draw((path, stamp) => {
    if (!answers.has(path)) answers.set(path, { askedAt: 0, unwanted: new AbortController() });
    const answer = answers.get(path);
    const isSettled = stamp !== undefined && stamp === answer.stamp && !answer.error;
    if (!answer.isAsking && Date.now() - answer.askedAt >= (isSettled ? SLOW_REFRESH_MS : REFRESH_MS)) {
      answer.stamp = stamp;
      ask(path, answer, onChange);
    }
    wanted.add(path);
    return answer;
  });
  for (const path of [...answers.keys()].filter((path) => !wanted.has(path))) {
    // A browser has few connections, and requests that hang would take them all.
    answers.get(path).unwanted.abort();
    answers.delete(path);
  }
}

// Says that an answer has failed, and since when what is shown has been out of date.
export function failure({ data, at, error }) {
  const since = data !== undefined && element("b", `Not updated since ${moment(at)}. `);
  return error ? element("p.notice.bad.stale", since, error) : null;
}

// What `draw` makes of an answer's data, or else why there is none.
export function drawAnswer(answer, draw) {
  if (answer.data === undefined) return failure(answer) ?? note("Loading…");
  return [failure(answer), draw(answer.data, answer.hasMore)];
}
