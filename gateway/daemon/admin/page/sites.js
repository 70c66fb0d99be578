// A hub's sites, the worst first. A name leads to that site's own page.

import { badge, html } from "./dom.js";
import { number, span } from "./format.js";
import { STATES } from "./summary.js";

function row({ name, health, state_s, links, sending_mbit, receiving_mbit, trouble }) {
  const { level, title } = STATES[health];
  return html(
    "tr",
    {},
    html("th", { scope: "row" }, html("a", { href: `?${new URLSearchParams({ site: name })}` }, name)),
    html("td", {}, badge(level, health === "down" ? `Down for ${span(state_s)}` : title)),
    html("td", {}, trouble),
    html("td", {}, html("b", {}, links), " links · ", html("b", {}, number(sending_mbit)), " ↑ ", html("b", {}, number(receiving_mbit)), " ↓ Mbit/s"),
  );
}

export const sites = ({ sites }) =>
  sites?.length > 0 &&
  html(
    "article",
    { class: "card sites" },
    html("table", {}, html("tr", {}, html("th", {}, html("h3", {}, "Sites", html("small", {}, " worst first")))), sites.map(row)),
  );
