// From the search form to a request. The server checks the values; only what it cannot be sent is refused here.

import { parseJson } from "./api.js";

/** The route and the body: a search for one of the form's `searches`, and a query for several. */
export function readRequest(inputs, searches) {
  const optional = (input) => (input.disabled || input.value === "" ? undefined : Number(input.value));
  const promise = { eps: optional(inputs.eps), delta: optional(inputs.delta), guarantee: inputs.guarantee.value };
  const listed = searches.map(({ field, point, text }) => ({
    field: field.name,
    vector: text === undefined ? { id: point } : PARSERS[field.embed && !LIST_OF_NUMBERS.test(text) ? "text" : field.type](text),
    ...(field.type === "dense" && promise),
  }));
  const shared = {
    filter: inputs.filter.value.trim() ? parseField("filter", inputs.filter.value) : undefined,
    k: Number(inputs.k.value),
    group_by: inputs.group_by.value || undefined,
    group_size: optional(inputs.group_size),
    diversity: optional(inputs.diversity),
    explain: true,
  };
  if (listed.length === 1) return ["search", { ...listed[0], ...shared }];
  const weighted = listed.map((search, at) => ({ ...search, weight: searches[at].weight }));
  return ["query", { searches: weighted, fusion: inputs.fusion.value, ...shared }];
}

const LIST_OF_NUMBERS = /^\[[\d\s.e+-]+,[\d\s,.e+-]+\]$/i;

const PARSERS = {
  dense: parseVector,
  multi: (text) => (text.startsWith("[") ? parseField("vector", text) : text),
  sparse: (text) => parseField("vector", text),
  text: (text) => ({ text }),
};

/** Numbers as JSON, CSV or NumPy print them; a sparse vector's JSON; or base64. */
function parseVector(text) {
  if (text.startsWith("{")) return parseField("vector", text);
  const words = text.replace(/^array|,\s*dtype=\w+/g, "").split(/[\s,;[\]()"]+/).filter(Boolean);
  const wrong = words.find((word) => !Number.isFinite(Number(word)));
  if (wrong === undefined) return words.map(Number);
  if (words.length === 1) return wrong;
  throw new Error(`The vector holds “${wrong.slice(0, 40)}”. Paste numbers separated by commas or spaces.`);
}

function parseField(name, text) {
  try {
    return parseJson(text);
  } catch (error) {
    throw new Error(`The ${name} is not valid JSON: ${error.message}.`);
  }
}
