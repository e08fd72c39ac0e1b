// Hits, or stored points, with their payloads.

import { byId, fill, html } from "./dom.js";
import { distance, plain } from "./format.js";

const MOST_KEYS = 8;
const LONGEST_TEXT = 280;

const cut = (text) => (text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT)}…` : text);

export function drawPoints(points, searchFrom) {
  fill(byId("points"), points.map((point, at) => {
    const isHit = "distance" in point;
    const id = plain(point.id);
    const isSameGroup = "group" in point && at > 0 && JSON.stringify(point.group) === JSON.stringify(points[at - 1].group);
    const [measure, value] = "score" in point ? ["Score", point.score] : ["Distance", point.distance];
    return html("li", isHit ? { ...linkedTo(at), class: isSameGroup && "same-group" } : {},
      "group" in point && !isSameGroup && html("h3", { class: "group" }, cut(plain(point.group))),
      isHit && html("span", { class: "rank" }, at + 1),
      html("code", { class: "id" }, id),
      isHit && html("span", { class: "distance", title: `${measure} ${value}` }, distance(value)),
      html("button", { class: "quiet", "aria-label": `Similar to ${id}`, onclick: () => searchFrom(point.id) },
        "Similar"),
      payloadOf(point.payload));
  }));
}

/** Attributes that light up a hit's row and its dot in the picture together. */
export function linkedTo(rank) {
  const light = (lit) => () => {
    for (const twin of document.querySelectorAll(`[data-rank="${rank}"]`)) twin.classList.toggle("lit", lit);
  };
  const [on, off] = [light(true), light(false)];
  return { "data-rank": rank, onpointerenter: on, onpointerleave: off, onfocusin: on, onfocusout: off };
}

function payloadOf(payload) {
  const entries = Object.entries(payload).map(([name, value]) => [name, plain(value)]);
  const isCut = entries.length > MOST_KEYS || entries.flat().some((text) => text.length > LONGEST_TEXT);
  return html("div", { class: "payload" },
    html("dl", {}, entries.slice(0, MOST_KEYS).map(([name, text]) =>
      html("div", {}, html("dt", {}, cut(name)), html("dd", {}, cut(text))))),
    isCut && wholePayload(payload));
}

function wholePayload(payload) {
  const text = html("pre", {});
  const ontoggle = () => fill(text, JSON.stringify(payload, null, 2));
  return html("details", { ontoggle }, html("summary", {}, "Whole payload"), text);
}
