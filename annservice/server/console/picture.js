// The query at the centre, and each neighbour at its true distance from it.

import { byId, fill, html, svg } from "./dom.js";
import { distance, plain, rounded } from "./format.js";
import { anglesOf } from "./layout.js";
import { linkedTo } from "./points.js";

export const MOST_PICTURED = 20;
const RADIUS = 118;
const DOT = 9;
const RINGS = [1 / 3, 2 / 3, 1];

/** `vectors` are those of the first hits, with none for any that has been deleted since the search. */
export function drawPicture(hits, vectors, metric) {
  const shown = vectors.flatMap((vector, rank) => (vector ? [{ ...hits[rank], rank, vector }] : []));
  if (!shown.length) return;
  // Only dot distances can be negative. The centre then stands for the nearest hit's.
  const centre = Math.min(0, shown[0].distance);
  const span = shown.at(-1).distance - centre || 1;
  const angles = anglesOf(shown.map((hit) => hit.vector), metric);
  const places = shown.map((hit, at) => {
    const radius = (RADIUS * (hit.distance - centre)) / span;
    return { hit, x: radius * Math.cos(angles[at]), y: radius * Math.sin(angles[at]) };
  });
  const label = `The query and its ${shown.length} nearest hits, at distances up to ${distance(shown.at(-1).distance)}`;
  byId("picture").hidden = false;
  fill(byId("picture"),
    html("h2", {}, "Neighbourhood"),
    svg("svg", { viewBox: "-170 -132 340 264", role: "img", "aria-label": label },
      RINGS.map((share) => svg("circle", { class: "ring", r: RADIUS * share })),
      places.map(({ x, y }) => svg("line", { x2: x, y2: y })),
      RINGS.map((share) => ringLabel(RADIUS * share, rounded(centre + span * share), angles)),
      svg("path", { class: "centre", d: "M0 -7L7 0L0 7L-7 0Z" }),
      places.toReversed().map(dotOf)),
    html("p", { class: "note" }, "Distances from the query, at the centre, are to scale."));
}

/** In the direction that is farthest from every dot. */
function ringLabel(radius, text, angles) {
  const crowding = (angle) => Math.max(...angles.map((other) => Math.cos(angle - other)));
  const directions = Array.from({ length: 72 }, (_, step) => (step * Math.PI) / 36);
  const [angle] = directions.sort((a, b) => crowding(a) - crowding(b));
  return svg("text", { class: "scale", x: radius * Math.cos(angle), y: radius * Math.sin(angle) }, text);
}

const dotOf = ({ hit, x, y }) =>
  svg("g", { class: "dot", transform: `translate(${x} ${y})`, ...linkedTo(hit.rank) },
    svg("title", {}, `${plain(hit.id)}: ${distance(hit.distance)}`),
    svg("circle", { r: DOT }),
    svg("text", {}, hit.rank + 1));
