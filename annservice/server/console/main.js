// Keeps the page in step with the server, and with the collection that the address names.

import { get, key } from "./api.js";
import { drawAudit } from "./audit.js";
import { drawList, drawSummary, troubleOf } from "./collections.js";
import { byId, fill, html, prose } from "./dom.js";
import { setUpImport } from "./importing.js";
import { showCollection } from "./search.js";

const REFRESH_MS = 2000;

let collections = [];
let drawn = "";
let timer;
let lastRefresh = 0;

/** An address may name an alias, and then the page follows its switches. */
function chosenName() {
  const name = location.hash.slice(1) || collections[0]?.name;
  return collections.find(({ aliases }) => aliases.includes(name))?.name ?? name;
}

async function listCollections() {
  const [{ collections }, { aliases }] = await Promise.all([get("v1/collections"), get("v1/aliases")]);
  const aliasesOf = ({ name }) => Object.keys(aliases).filter((alias) => aliases[alias] === name);
  return collections.map((info) => ({ ...info, aliases: aliasesOf(info) }));
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++lastRefresh;
  const outcome = await listCollections().catch((error) => error);
  if (mine !== lastRefresh) return;
  const failed = outcome instanceof Error;
  if (outcome.status === 401) return askForKey();
  showServerError(failed ? outcome.message : "");
  if (!failed) {
    collections = outcome;
    setLocked(false);
    draw();
  }
  if (!document.hidden) timer = setTimeout(refresh, REFRESH_MS);
}

function showServerError(message) {
  // Writing the same text again would make a screen reader repeat it.
  if (byId("server-error").textContent !== message) byId("server-error").textContent = message;
}

function setLocked(locked) {
  byId("locked").hidden = !locked;
  byId("unlocked").hidden = locked;
  byId("forget-key").hidden = locked || !key.get();
}

function askForKey() {
  byId("key-error").textContent = key.get() ? "The server does not accept that key." : "";
  key.forget();
  showServerError("");
  byId("import").close();
  setLocked(true);
  byId("key-form").elements.key.select();
}

function draw() {
  const name = chosenName();
  const state = JSON.stringify([name, collections]);
  if (state === drawn) return;
  drawn = state;

  const info = collections.find((collection) => collection.name === name);
  const notice = noticeFor(name, info);
  document.title = info ? `${name} · annservice` : "annservice";
  drawList(collections, name);
  byId("notice").hidden = !notice;
  byId("collection").hidden = Boolean(notice);
  if (notice) {
    fill(byId("notice"), html("h1", {}, notice.title), html("p", {}, prose(notice.text)));
    return;
  }
  // Pinned, so that a new collection which sorts first does not take the page over.
  if (!location.hash) history.replaceState(null, "", `#${name}`);
  drawSummary(info);
  drawAudit(info);
  showCollection(info);
}

function noticeFor(name, info) {
  if (info) {
    // The server holds the data folder, so the command has to go through it.
    const check = `\`annservice check --url ${new URL(".", location).href.slice(0, -1)}\``;
    const text = info.error?.detail.replace("`annservice check`", () => check);
    return info.error && { title: `${name} is ${troubleOf(info.error)}`, text };
  }
  if (collections.length) return { title: `There is no collection ${name}`, text: "Choose one from the list." };
  return {
    title: "No collections yet",
    text: "Import a file of vectors or texts to make one, or run `annservice demo` to explore a ready-made collection.",
  };
}

function start() {
  byId("key-form").addEventListener("submit", (event) => {
    event.preventDefault();
    key.set(event.target.elements.key.value.trim());
    event.target.reset();
    refresh();
  });
  byId("forget-key").addEventListener("click", () => {
    key.forget();
    location.reload();
  });
  addEventListener("hashchange", draw);
  document.addEventListener("visibilitychange", refresh);
  setUpImport(async (name) => {
    await refresh();
    location.hash = name;
  });
  refresh();
}

if (JSON.rawJSON) start();
else showServerError("This browser would round large ids. Use one that has JSON.rawJSON.");
