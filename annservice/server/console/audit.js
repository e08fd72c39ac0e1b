// What the live audit has seen, beside what was promised.

import { badge, byId, fill, html, measure } from "./dom.js";
import { fieldsOf } from "./fields.js";
import { count, percent } from "./format.js";

/** Only dense fields have one, since the others answer exactly. */
export function drawAudit(info) {
  const audited = fieldsOf(info).filter((field) => field.type === "dense");
  const promises = audited
    .flatMap(({ name, audit }) => audit.promises.map((seen) => ({ ...seen, field: audited.length > 1 && name })))
    .toSorted((a, b) => b.alarm - a.alarm || b.queries - a.queries);
  const hasAlarm = audited.some(({ audit }) => audit.alarm);
  const verdict = hasAlarm ? badge("promise broken", "bad") : promises.length > 0 && badge("no alarm", "good");
  byId("audit").hidden = !audited.length;
  fill(byId("audit"),
    html("div", { class: "heading" }, html("h2", {}, "Audit"), verdict),
    promises.map(promiseOf),
    html("p", { class: "note" }, caption(promises, audited)));
}

function caption(promises, audited) {
  if (promises.length) return "Bands are 95% intervals, which narrow as searches add up. A tick is the promise.";
  if (!audited.some((field) => field.audit_share)) return "The audit is off. Set audit_share above 0 to turn it on.";
  return "Nothing is audited yet. A share of searches is answered again exactly, and compared here.";
}

function promiseOf(seen) {
  const hasTarget = seen.target_recall !== null;
  return html("div", { class: "promise" },
    html("h3", { class: seen.alarm && "bad" }, seen.field && `${seen.field}: `,
      `k ${seen.k}, ε ${seen.eps}, δ ${Number(seen.delta.toPrecision(4))}, ${seen.guarantee}`,
      seen.filtered && ", filtered",
      html("span", { class: "muted" }, ` · ${count(seen.queries)} audited${seen.alarm ? " · alarm" : ""}`)),
    gauge("Recall", seen.recall, seen.recall_interval, hasTarget && ["promised ≥", seen.target_recall]),
    gauge("Broken", seen.broken, seen.broken_interval, ["promised ≤", seen.delta]));
}

/** The scale spans the interval and the target with some room, since both usually lie close to 0 or 1. */
function gauge(label, value, [low, high], promised) {
  const [side, target] = promised || [null, value];
  const [least, most] = [Math.min(low, target), Math.max(high, target)];
  const [start, end] = [Math.max(0, 2 * least - most), Math.min(1, 2 * most - least)];
  const share = (length) => `${(100 * length) / (end - start || 1)}%`;
  return measure(
    [label, side && html("span", { class: "muted" }, `, ${side}\u00a0${percent(target)}`)],
    [html("b", {}, percent(value)), html("span", { class: "muted" }, ` · ${percent(low)} to ${percent(high)}`)],
    html("span", { class: "interval", style: { left: share(low - start), width: share(high - low) } }),
    html("span", { class: "value", style: { left: share(value - start) } }),
    side && html("span", { class: "target", style: { left: share(target - start) } }));
}
