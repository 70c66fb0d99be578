// A hub's sites, a row each, the worst first. A name leads to that site's own page.

import { badge, html } from "./dom.js";
import { number, span } from "./format.js";
import { findings, verdictOf } from "./summary.js";

const WORST_FIRST = ["bad", "warn", "good"];
const HEADINGS = ["Site", "State", "Links", "Out ↑", "In ↓"];

// The site that this page shows, or null for the gateway as a whole.
export const SITE = new URLSearchParams(location.search).get("site");

export function forSite(path, options = {}) {
  const query = new URLSearchParams(SITE ? { ...options, site: SITE } : options);
  return [path, `${query}`].filter(Boolean).join("?");
}

function row({ name, site, level, title }) {
  const links = Object.values(site.links);
  const [where, message] = findings(site)[0] ?? [];
  const why = site.up ? message && `${where}: ${message.split(": ")[0]}` : `for ${span(site.state_s)}`;
  return html(
    "tr",
    {},
    html("th", { scope: "row" }, html("a", { href: `?${new URLSearchParams({ site: name })}` }, name)),
    html("td", {}, badge(level, title), " ", html("small", {}, why)),
    html("td", {}, `${links.filter((link) => link.up).length}/${links.length}`),
    html("td", {}, number(site.sending_mbit)),
    html("td", {}, number(site.receiving_mbit)),
  );
}

export function sites(status) {
  const all = Object.entries(status.sites ?? {}).map(([name, site]) => ({ name, site, ...verdictOf(site) }));
  if (!all.length) return null;
  all.sort((one, other) => WORST_FIRST.indexOf(one.level) - WORST_FIRST.indexOf(other.level));
  const headings = HEADINGS.map((text) => html("th", { scope: "col" }, text));
  return html(
    "article",
    { class: "card sites" },
    html("div", { class: "head" }, html("h3", {}, "Sites"), html("small", {}, "Mbit/s")),
    html("table", {}, html("tr", {}, headings), all.map(row)),
  );
}
