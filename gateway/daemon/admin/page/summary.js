// The top of the page: whether all is well, and if not, what to do.

import { badge, html, icon } from "./dom.js";
import { number, span } from "./format.js";

export const STATES = {
  down: { level: "bad", title: "Down" },
  degraded: { level: "warn", title: "Degraded" },
  up: { level: "good", title: "Up" },
};

export function healthOf({ up, findings, sites }) {
  return !up ? "down" : findings.length || sites?.some((site) => site.health !== "up") ? "degraded" : "up";
}

const figure = (label, value, unit) =>
  html("div", {}, html("dt", {}, label), html("dd", {}, value, html("small", {}, ` ${unit}`)));

export function verdict(status) {
  const { level, title } = STATES[healthOf(status)];
  const parts = status.sites?.map((site) => site.health !== "down") ?? Object.values(status.links).map((link) => link.up);
  const working = `${parts.filter(Boolean).length} of ${parts.length} ${status.sites ? "sites up" : "links working"}`;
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
      status.send_mbit != null && figure("Live stream", number(status.send_mbit), "Mbit/s at most"),
      figure("Outages", status.outages, status.unavailable_s >= 1 ? `(${span(status.unavailable_s)})` : "so far"),
    ),
  );
}

// A message names commands between backticks.
const withCode = (text) => text.split("`").map((part, place) => (place % 2 ? html("code", {}, part) : part));

export function problems(status) {
  const level = status.up ? "warn" : "bad";
  const rows = status.findings.map(({ where, detail, cure }) => {
    const words = [html("b", {}, withCode(detail)), cure ? [": ", withCode(cure)] : "", "."];
    return html("li", {}, icon(level), html("strong", {}, where || (status.sites ? "Hub" : "Tunnel")), html("span", {}, words));
  });
  return rows.length ? html("ul", { class: "card rows", "aria-label": "What is wrong" }, rows) : null;
}

export function files({ files }) {
  if (!files) return null;
  const done = `${files.done.toLocaleString()} done, ${number(files.bytes / 1e6)} MB`;
  const troubles = ["failed", "missing"].map((name) => files[name] > 0 && badge("warn", `${files[name]} ${name}`));
  return html("div", { class: "card head" }, html("h3", {}, "Files"), troubles, html("span", {}, done));
}
