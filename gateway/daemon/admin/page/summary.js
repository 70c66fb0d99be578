// The top of the page: whether all is well, and if not, what to do.

import { badge, html, icon } from "./dom.js";
import { number, span } from "./format.js";

// Pairs of where and what. Each message holds its cure.
export function findings(status) {
  const links = Object.entries(status.links);
  const troubled = Object.values(status.sites ?? {}).filter((site) => verdictOf(site).level !== "good");
  return [
    ["Tunnel", status.problem?.message],
    ...links.map(([name, link]) => [name, link.problem?.message]),
    ...Object.entries(status.far?.problems ?? {})
      .filter(([name, { cause }]) => status.links[name]?.problem?.cause !== cause)
      .map(([name, { message }]) => [`${name}, far end`, message]),
    ["Sites", troubled.length && `${troubled.length} ${troubled.length > 1 ? "are" : "is"} down or degraded.`],
    ["Settings", status.reload_error && `the last reload was refused: ${status.reload_error}`],
  ].filter(([, message]) => message);
}

export function verdictOf(status) {
  if (!status.up) return { level: "bad", title: "Down" };
  return findings(status).length ? { level: "warn", title: "Degraded" } : { level: "good", title: "Up" };
}

const figure = (label, value, unit) =>
  html("div", {}, html("dt", {}, label), html("dd", {}, value, html("small", {}, ` ${unit}`)));

export function verdict(status) {
  const { level, title } = verdictOf(status);
  const parts = Object.values(status.sites ?? status.links);
  const working = `${parts.filter((each) => each.up).length} of ${parts.length} ${status.sites ? "sites up" : "links working"}`;
  const outages = status.sites ? parts.reduce((sum, site) => sum + site.outages, 0) : status.outages;
  return html(
    "div",
    { class: `card verdict ${level}` },
    icon(level),
    html(
      "div",
      {},
      html("h2", {}, `${status.sites ? "Hub" : "Tunnel"} ${title.toLowerCase()}`),
      html("p", {}, `${status.up ? "Up" : "Down"} for ${span(status.state_s)} · ${working}`),
    ),
    html(
      "dl",
      {},
      figure("Sending", number(status.sending_mbit), "Mbit/s"),
      figure("Receiving", number(status.receiving_mbit), "Mbit/s"),
      figure("Outages", outages, status.outages ? `(${span(status.unavailable_s)})` : "so far"),
    ),
  );
}

// A message names commands between backticks.
const withCode = (text) => text.split("`").map((part, place) => (place % 2 ? html("code", {}, part) : part));

export function problems(status) {
  const level = status.up ? "warn" : "bad";
  const rows = findings(status).map(([where, message]) =>
    html("li", {}, icon(level), html("strong", {}, where), html("span", {}, withCode(message))),
  );
  return rows.length ? html("ul", { class: "card rows", "aria-label": "What is wrong" }, rows) : null;
}

export function files({ files }) {
  if (!files) return null;
  const done = `${files.done.toLocaleString()} done, ${number(files.bytes / 1e6)} MB`;
  const troubles = ["failed", "missing"].map((name) => files[name] > 0 && badge("warn", `${files[name]} ${name}`));
  return html("div", { class: "card head" }, html("h3", {}, "Files"), troubles, html("span", {}, done));
}
