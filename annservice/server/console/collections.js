// The list of collections, and the facts about one.

import { badge, byId, fill, html } from "./dom.js";
import { dimensionsOf, fieldsOf, fieldTable, indexOf, promiseOf } from "./fields.js";
import { bytes, count, counted } from "./format.js";

const MARGIN_PX = 40;

let revealed;

/** A full disk or a limit on open files also keeps a collection shut, with its data unharmed. */
export const troubleOf = (error) => (error.code === "corrupt" ? "damaged" : "unavailable");

const alarmOf = (info) => fieldsOf(info).find(({ audit }) => audit?.alarm)?.audit;

function stateOf(info) {
  if (info.error) return [troubleOf(info.error), "bad"];
  if (alarmOf(info)) return ["promise broken", "bad"];
  const busy = fieldsOf(info).find(({ index }) => index.state !== "ready");
  return busy ? [busy.index.state, "warn"] : ["ready", "good"];
}

export function drawList(collections, chosen) {
  const list = byId("collections");
  const focused = list.contains(document.activeElement) && document.activeElement.hash;
  fill(list, collections.map((info) => html("li", {}, link(info, info.name === chosen))));
  fill(byId("names"), collections.map((info) => html("option", { value: info.name })));
  [...list.querySelectorAll("a")].find((anchor) => anchor.hash === focused)?.focus();
  // On a phone the list is one row, in which the chosen collection may lie off the screen.
  const current = list.querySelector("[aria-current]");
  if (current && chosen !== revealed) {
    list.scrollLeft += current.getBoundingClientRect().left - list.getBoundingClientRect().left - MARGIN_PX;
    revealed = chosen;
  }
}

function link(info, isChosen) {
  const [state, tone] = stateOf(info);
  return html("a", { href: `#${info.name}`, "aria-current": isChosen },
    html("b", {}, info.name, info.aliases.length > 0 && html("small", {}, ` · ${info.aliases.join(", ")}`)),
    html("small", {}, !info.error && `${counted(info.count, "point")} · `, html("span", { class: tone }, state)));
}

export function drawSummary(info) {
  const fields = fieldsOf(info);
  const [first] = fields;
  const isPlain = fields.length === 1 && first.name === "vector";
  const facts = {
    Points: count(info.count),
    ...(isPlain && {
      Dimensions: dimensionsOf(first),
      Metric: first.metric,
      Promise: promiseOf(first),
      Index: indexOf(first),
    }),
    Size: bytes(info.bytes),
    ...(info.aliases.length > 0 && { Aliases: info.aliases.join(", ") }),
  };
  const alarm = alarmOf(info);
  fill(byId("summary"),
    html("h1", {}, info.name),
    badge(...stateOf(info)),
    html("dl", { class: "facts" },
      Object.entries(facts).map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value)))),
    alarm && html("p", { class: "error" }, alarmInWords(alarm)),
    !isPlain && fields.length > 0 && fieldTable(fields));
}

/** What an alarm means for the next answers. It stands at the top, since on a phone the audit comes last. */
function alarmInWords({ promises }) {
  if (promises.some((seen) => seen.alarm && seen.guarantee === "proven")) {
    return "The audit found the proven promise broken. Are queries repeated, or made from earlier answers? "
      + "δ = 0 covers those.";
  }
  const alarms = promises.filter((seen) => seen.alarm);
  if (alarms.length > 0 && alarms.every((seen) => seen.filtered)) {
    return "The audit found the calibrated promise broken under filters. Filtered answers are proven, and slower, "
      + "until you audit with recalibrate.";
  }
  return "The audit found the calibrated promise broken. Answers are proven, and slower, until the collection "
    + "has recalibrated itself on live queries.";
}
