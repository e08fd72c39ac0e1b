// A collection's fields, of which `vector` is described by the collection's own settings.

import { html } from "./dom.js";
import { bytes, count, counted } from "./format.js";

/** Each has its `name`, its settings, and what `info` says of its state. */
export function fieldsOf({ settings, vector, fields, index, audit }) {
  const further = Object.entries(settings.fields ?? {}).map(([name, own]) => ({ name, ...own, ...fields[name] }));
  return settings.dim ? [{ name: "vector", type: "dense", ...settings, index, audit, ...vector }, ...further] : further;
}

export const takesWords = (field) => Boolean(field?.source ?? field?.embed);

export const dimensionsOf = ({ dim, projection }) =>
  count(dim) + (projection ? ` → ${count(projection.dim)}, ${projection.kind}` : "");

export const promiseOf = ({ eps, delta, guarantee }) => (guarantee ? `ε ${eps}, δ ${delta}, ${guarantee}` : "exact");

export function indexOf({ index }) {
  const parts = [
    index.segments && counted(index.segments, "segment"),
    index.graph && "graph",
    index.tail && `${count(index.tail)} in the tail`,
    index.deleted && `${count(index.deleted)} deleted`,
  ];
  return parts.filter(Boolean).join(", ") || "empty";
}

function typeOf(field) {
  const { type, dim, metric, embed, source = embed?.source, language, idf } = field;
  const origin = source && `from ${source}${embed ? ` by ${embed.model}` : ""}`;
  const details = [origin, language, idf && "idf", dim && `dim ${dimensionsOf(field)}`, metric];
  return [type, ...details].filter(Boolean).join(", ");
}

const COLUMNS = {
  Field: (field) => html("code", {}, field.name),
  Type: typeOf,
  Points: (field) => count(field.count),
  Promise: promiseOf,
  Index: indexOf,
  Size: (field) => bytes(field.bytes),
};

export const fieldTable = (fields) =>
  html("div", { id: "fields", class: "card", tabindex: 0, role: "region", "aria-label": "Fields" },
    html("table", {},
      html("thead", {}, html("tr", {}, Object.keys(COLUMNS).map((title) => html("th", {}, title)))),
      html("tbody", {}, fields.map((field) =>
        html("tr", {}, Object.values(COLUMNS).map((cell) => html("td", {}, cell(field))))))));
