// `explain` as a funnel: from all the points, to those screened by their codes, to those measured exactly.

import { byId, fill, html, measure } from "./dom.js";
import { count, percent, rounded } from "./format.js";

/** One for each of the `fields` that were searched. */
export function drawFunnels(explain, fields, isFiltered, hits) {
  byId("funnel").hidden = false;
  fill(byId("funnel"), explain.searches
    ? explain.searches.map((each, at) => funnel(`Search ${at + 1}, in ${fields[at].name}`, each, fields[at], isFiltered))
    : funnel("How it was found", explain, fields[0], isFiltered, hits));
}

function funnel(title, explain, { type, count: stored }, isFiltered, hits) {
  const rounds = [explain, ...(explain.further_rounds ?? [])];
  const sum = (name) => rounds.reduce((total, round) => total + round[name], 0);
  const work = type === "dense" ? { Screened: sum("screened"), Verified: sum("verified") } : { Scored: sum("verified") };
  // Codes are screened in blocks, which also hold points that the filter leaves out.
  const all = isFiltered ? Math.max(stored, explain.points) : explain.points;
  const stages = { Points: all, ...(isFiltered && { Matching: explain.points }), ...work, ...(hits !== undefined && { Hits: hits }) };
  const methods = [...new Set([explain.method, ...explain.steps.map((step) => step.method)])];
  const notes = [
    ...explain.notes,
    type === "dense" && methods.includes("exact") && "An exact scan verifies points without screening them.",
    rounds.length > 1 && `Filling the groups took ${rounds.length} searches, whose work is added up.`,
  ];
  return html("div", { class: "funnel" },
    html("div", { class: "heading" },
      html("h2", {}, title),
      html("span", { class: "muted" }, `${methods.join(" + ")} · ${rounded(1000 * sum("seconds"))} ms`)),
    Object.entries(stages).map(([name, number]) => stage(name, number, number / (all || 1))),
    notes.map((note) => note && html("p", { class: "note" }, note)));
}

const stage = (name, number, share) =>
  measure(name,
    [html("b", {}, count(number)), html("span", { class: "muted" }, ` · ${percent(share)}`)],
    number > 0 && html("span", { class: "fill", style: { width: `${100 * Math.min(share, 1)}%` } }));
