// The search form: one row for each search, and the options that they share.

import { byId, fill, html } from "./dom.js";
import { takesWords } from "./fields.js";
import { counted, plain } from "./format.js";

const MOST_SEARCHES = 8;
const HINTS = {
  dense: ({ dim, embed }) => (embed ? `a sentence, or a JSON list of ${counted(dim, "number")}` : counted(dim, "number")),
  multi: ({ dim }) => `a JSON list of vectors, each of ${counted(dim, "number")}`,
  sparse: () => '{"indices": [7], "values": [0.5]}',
  text: () => "",
};

export const form = byId("search");
export const inputs = form.elements;
let fields = [];
let rows = [];
let rowsMade = 0;

/** The fields of the collection as it now is. A new collection also clears the form. */
export function setFields(latest, isNew) {
  const isChanged = latest.map(({ name }) => name).join() !== fields.map(({ name }) => name).join();
  fields = latest;
  if (isNew) {
    form.reset();
    rows = [];
    fill(byId("searches"));
    addRow();
    inputs.guarantee.value = fields.find(isDense)?.guarantee ?? "proven";
  } else if (isChanged) {
    rows.forEach(offerFields);
  }
  showWhatApplies();
}

/** Each has its `field`, its `weight`, and either a `point` to search from or a `text` to parse. */
export const searchesInForm = () =>
  rows.map((row) => ({
    field: fieldOf(row),
    weight: Number(row.weight.value),
    // A text input drops an id's line breaks, so an id that was picked and not edited is sent as it came.
    ...(row.byPoint.checked
      ? { point: row.picked?.text === row.point.value ? row.picked.id : row.point.value }
      : { text: row.query.value.trim() }),
  }));

export function searchFrom(id) {
  for (const row of rows) {
    row.byPoint.checked = true;
    row.point.value = plain(id);
    row.picked = { id, text: row.point.value };
  }
  showWhatApplies();
  form.requestSubmit();
}

const isDense = (field) => field?.type === "dense";
const fieldOf = (row) => fields.find(({ name }) => name === row.field.value);

function addRow() {
  const element = byId("search-row").content.firstElementChild.cloneNode(true);
  const parts = [...element.querySelectorAll("[data-part]")].map((part) => [part.dataset.part, part]);
  const row = { element, ...Object.fromEntries(parts) };
  row.byPoint.name = row.byQuery.name = `by-${rowsMade++}`;
  offerFields(row);
  row.field.value = (fields.find((field) => !rows.map(fieldOf).includes(field)) ?? fields[0])?.name;
  const preferWords = () => (row.byQuery.checked ||= takesWords(fieldOf(row)));
  preferWords();
  // A hybrid search usually looks for the same words in each field.
  const withWords = rows.find((other) => takesWords(fieldOf(other)));
  if (withWords && takesWords(fieldOf(row))) row.query.value = withWords.query.value;
  row.field.addEventListener("change", preferWords);
  row.query.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.shiftKey) return;
    event.preventDefault();
    form.requestSubmit();
  });
  row.remove.addEventListener("click", () => {
    rows = rows.filter((other) => other !== row);
    element.remove();
    showWhatApplies();
    byId("add-search").focus();
  });
  rows.push(row);
  byId("searches").append(element);
  return row;
}

function offerFields({ field: select }) {
  const chosen = select.value;
  fill(select, fields.map(({ name }) => html("option", { selected: name === chosen }, name)));
}

/** A hidden control is disabled too, so that the form does not wait for its value. */
function show(control, isShown) {
  (control.closest("label, .field") ?? control).hidden = control.disabled = !isShown;
}

function showWhatApplies() {
  const isHybrid = rows.length > 1;
  form.hidden = !fields.length;
  for (const [at, row] of fields.length ? rows.entries() : []) {
    const field = fieldOf(row);
    row.element.ariaLabel = `Search ${at + 1}`;
    row.kind.textContent = takesWords(field) ? "Words" : "Vector";
    row.queryName.textContent = `Query ${row.kind.textContent.toLowerCase()}`;
    row.query.placeholder = HINTS[field.type](field);
    show(row.field, fields.length > 1);
    show(row.point, row.byPoint.checked);
    show(row.query, row.byQuery.checked);
    show(row.weight, isHybrid);
    show(row.remove, isHybrid);
  }
  const dense = rows.map(fieldOf).find(isDense);
  for (const name of ["eps", "delta", "guarantee", "diversity"]) show(inputs[name], Boolean(dense));
  inputs.eps.placeholder = dense?.eps;
  inputs.delta.placeholder = dense?.delta;
  show(inputs.group_size, inputs.group_by.value !== "");
  show(inputs.fusion, isHybrid);
  byId("add-search").hidden = rows.length === MOST_SEARCHES;
}

form.addEventListener("change", showWhatApplies);
inputs.group_by.addEventListener("input", showWhatApplies);
byId("add-search").addEventListener("click", () => {
  const row = addRow();
  showWhatApplies();
  (row.byPoint.checked ? row.point : row.query).focus();
});
