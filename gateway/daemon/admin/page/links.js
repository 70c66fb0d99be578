// A card for each link: what it carries and loses each way.

import { swatch } from "./chart.js";
import { badge, bar, html } from "./dom.js";
import { number, percent, size, span } from "./format.js";

const HIGH_LOSS = 0.05;

function state(link) {
  if (link.problem?.cause === "quota") return badge("bad", "Quota spent");
  if (!link.up) return badge("bad", `Down for ${span(link.state_s)}`);
  if (link.drain_left_s) return badge("note", `Drained for ${span(link.drain_left_s)} more`);
  if (link.problem?.cause === "quota-low") return badge("warn", "Quota low");
  if (link.problem) return badge("warn", "Impaired");
  return link.role === "active" ? badge("good", "Up") : badge("note", link.role[0].toUpperCase() + link.role.slice(1));
}

function direction(label, way) {
  // Until traffic has filled a link, its rate is a guess.
  const rate = way.rate_measured ? ` of ${number(way.rate_mbit)}` : "";
  const carried = way.up
    ? [html("b", {}, number(way.used_mbit)), html("small", {}, `${rate} Mbit/s`)]
    : html("small", {}, "Nothing gets through");
  const loss = way.up && way.loss >= HIGH_LOSS ? badge("warn", percent(way.loss)) : percent(way.up ? way.loss : null);
  return html(
    "tr",
    {},
    html("th", { scope: "row" }, label),
    html("td", {}, carried, bar(way.up && way.rate_measured ? way.used_mbit / way.rate_mbit : 0)),
    html("td", {}, loss),
  );
}

function usage({ usage, quota }) {
  const parts = ["traffic", "repair", "upkeep"].map((use) => `${use} ${size(usage[`${use}_bytes`])}`);
  if (usage.month_bytes != null) parts.push(`at this rate ${size(usage.month_bytes)} ${quota ? "this" : "a"} month`);
  return html("p", { class: "usage" }, parts.join(" · "));
}

function quota({ used_bytes, limit_bytes, renews_in_s }) {
  const used = `${size(used_bytes)} of ${size(limit_bytes)} used`;
  return html("p", { class: "quota" }, `${used} · starts again in ${span(renews_in_s)}`, bar(used_bytes / limit_bytes));
}

function card([name, link], place, status) {
  const light = [["here", link.inbound], ["far", link.outbound]].filter(([, way]) => way.receive_dbm != null);
  const facts = [
    link.interface,
    link.over_tcp && "over TCP",
    link.up && link.rtt_ms && `round trip ${number(link.rtt_ms)} ms`,
    ...light.map(([where, way]) => `light ${where} ${way.receive_dbm.toFixed(1)} dBm`),
  ];
  const headings = ["Way", "Carrying", "Loss"].map((text) => html("th", { scope: "col" }, text));
  return html(
    "article",
    { class: `card link series-${place}` },
    html("div", { class: "head" }, html("h3", {}, swatch(place), name), state(link)),
    html("p", {}, facts.filter(Boolean).join(" · ")),
    html(
      "table",
      {},
      html("tr", {}, headings),
      !(status.one_way && status.role === "rx") && direction("Out ↑", link.outbound),
      !(status.one_way && status.role === "tx") && direction("In ↓", link.inbound),
    ),
    usage(link),
    link.quota && quota(link.quota),
  );
}

export const links = (status) =>
  !status.sites &&
  html("div", { class: "grid" }, Object.entries(status.links).map((entry, place) => card(entry, place, status)));
