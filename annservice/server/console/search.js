// What the results show: a page of stored points, or an answer.

import { collectionPath, post } from "./api.js";
import { byId } from "./dom.js";
import { fieldsOf } from "./fields.js";
import { form, inputs, searchesInForm, searchFrom, setFields } from "./form.js";
import { count, counted, percent } from "./format.js";
import { drawFunnels } from "./funnel.js";
import { drawPicture, MOST_PICTURED } from "./picture.js";
import { drawPoints } from "./points.js";
import { readRequest } from "./query.js";

const PAGE_SIZE = 10;

let info;
let cursor;
let isFirstPage = true;
let lastLoad = 0;

export function showCollection(latest) {
  const before = info;
  info = latest;
  setFields(fieldsOf(info), before?.name !== info.name);
  if (before?.name !== info.name) {
    present("Stored points", "Loading…", []);
    browse();
  } else if (isFirstPage && before.count !== info.count) {
    browse();
  }
}

/** Runs `fetchResults`, and then the function that it returns, unless a later load has begun meanwhile. */
async function load(fetchResults) {
  const mine = ++lastLoad;
  byId("points").ariaBusy = "true";
  byId("search-error").textContent = "";
  const show = await fetchResults((action, body) => post(`${collectionPath(info.name)}/${action}`, body)).catch(
    (error) => () => {
      present("No results", "", []);
      byId("browse").hidden = false;
      byId("search-error").textContent = error.message;
    });
  if (mine !== lastLoad) return;
  byId("points").ariaBusy = "false";
  show();
}

function present(title, status, points) {
  // The pressed button may be about to go, and the keyboard's place would go with it.
  const hadFocus = byId("points").parentElement.contains(document.activeElement);
  byId("points-title").textContent = title;
  byId("points-status").textContent = status;
  drawPoints(points, searchFrom);
  for (const id of ["browse", "more", "picture", "funnel"]) byId(id).hidden = true;
  if (hadFocus) byId("points-title").focus();
}

function browse(from) {
  isFirstPage = !from;
  load(async (ask) => {
    const page = await ask("points/scroll", { limit: PAGE_SIZE, cursor: from, with_vector: false });
    return () => {
      const status = page.points.length
        ? "Choose Similar to search from one of these."
        : "This collection is empty. Import a file to add points.";
      present("Stored points", status, page.points);
      cursor = page.cursor;
      byId("more").hidden = !cursor;
    };
  });
}

function search() {
  isFirstPage = false;
  const searches = searchesInForm();
  const [{ field }] = searches;
  load(async (ask) => {
    const [route, request] = readRequest(inputs, searches);
    const { hits, promise, explain } = await ask(route, request);
    const isNearest = promise && !request.group_by;
    const ids = hits.slice(0, MOST_PICTURED).map((hit) => hit.id);
    const { points } = isNearest && field.type === "dense" ? await ask("points/get", { ids }) : { points: [] };
    const vectors = points.map((point) => (field.name === "vector" ? point?.vector : point?.fields?.[field.name]));
    return () => {
      const title = isNearest ? `${count(hits.length)} nearest` : counted(hits.length, "hit");
      if (hits.length) present(title, promise ? promiseInWords(promise) : orderInWords(request), hits);
      else present("No hits", "No stored point matches.", []);
      byId("browse").hidden = false;
      drawPicture(hits, vectors, field.metric);
      drawFunnels(explain, searches.map((each) => each.field), Boolean(request.filter), hits.length);
    };
  });
}

const orderInWords = ({ searches, fusion }) =>
  `${searches ? `${searches.length} searches, fused by ${fusion}` : "Chosen for diversity"}. No promise covers this order.`;

function promiseInWords({ eps, delta, guarantee, space }) {
  const where = space === "projected" ? " in the projected space" : "";
  if (delta === 0) return `Exactly the nearest points${where}.`;
  const claim = eps ? `each hit is within ${percent(eps)} of the true distance at its rank` : "these are the nearest";
  return `With probability ${percent(1 - delta)}, ${claim}${where} (${guarantee}).`;
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  search();
});
byId("browse").addEventListener("click", () => browse());
byId("more").addEventListener("click", () => browse(cursor));
