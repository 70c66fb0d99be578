// A row for each traffic class: what this end sends in it, how long that waits, and what is dropped.

import { badge, bar, html } from "./dom.js";
import { UNKNOWN, number, percent } from "./format.js";

const HIGH_LOSS = 0.05; // TCP needs a few drops to find its rate
const HEADINGS = ["Class", "Mbit/s", "Delay", "Dropped"];

function row([name, each], totalMbit) {
  const label = name[0].toUpperCase() + name.slice(1).replace("_", " ");
  const dropping = each.loss >= HIGH_LOSS;
  const offered = dropping ? ` of ${number(each.offered_mbit)}` : "";
  const sent = [html("b", {}, number(each.sent_mbit)), html("small", {}, offered)];
  return html(
    "tr",
    {},
    html("th", { scope: "row" }, label),
    html("td", {}, sent, bar(each.sent_mbit / totalMbit)),
    html("td", {}, each.delay_ms == null ? UNKNOWN : `${number(each.delay_ms)} ms`),
    html("td", {}, dropping ? badge("warn", percent(each.loss)) : percent(each.offered_mbit ? each.loss : null)),
  );
}

export function classes(status) {
  const entries = Object.entries(status.classes);
  if (!entries.some(([, each]) => each.counters.offered_packets)) return null;
  const totalMbit = entries.reduce((sum, [, each]) => sum + each.sent_mbit, 0);
  const headings = HEADINGS.map((text) => html("th", { scope: "col" }, text));
  return html(
    "article",
    { class: "card classes" },
    html("h3", {}, "Traffic out, by class"),
    html("table", {}, html("tr", {}, headings), entries.map((entry) => row(entry, totalMbit))),
  );
}
