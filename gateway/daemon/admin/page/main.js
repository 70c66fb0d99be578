// Chooses the view, feeds it the status, and says when that has gone out of date.

import { Aim } from "./aim.js";
import { classes } from "./classes.js";
import { choice, html, icon, show } from "./dom.js";
import { second, sentence, span } from "./format.js";
import { History } from "./history.js";
import { links } from "./links.js";
import { Poll, SITE } from "./poll.js";
import { sites } from "./sites.js";
import { STATES, files, healthOf, problems, verdict } from "./summary.js";

// From the top. Each takes the status, and returns what to show, or nothing.
const SECTIONS = [verdict, problems, sites, files, links, classes];
const MS_PER_SITE = 20; // so that an open page costs a hub of any size the same

class Overview {
  #sections = SECTIONS.map((section) => html("section", { id: section.name }));
  #history = new History();
  element = html("div", { class: "stack" }, this.#sections, this.#history.element);

  update(status) {
    document.title = `${STATES[healthOf(status)].title} · ${SITE ?? status.host} · raptor-gw`;
    SECTIONS.forEach((section, place) => show(this.#sections[place], section(status)));
    this.#history.follow(status);
  }
}

const views = { status: new Overview(), aim: new Aim() };
const byId = (id) => document.getElementById(id);
let view, heardAt;
let everyMs = 1000;

function take(status) {
  [heardAt, everyMs] = [new Date(), Math.max(1000, MS_PER_SITE * (status.sites?.length ?? 0))];
  byId("lost").hidden = true;
  document.body.classList.remove("stale");
  const far = SITE ?? status.far?.host;
  show(byId("ends"), SITE ? html("a", { href: "." }, status.host) : status.host, far && ` ⇄ ${far}`);
  const release = `Release ${status.version}, ${status.role}${status.device ? ` on ${status.device}` : ""}`;
  show(byId("about"), `${release}, running for ${span(status.uptime_s)}. As of ${second(heardAt)}.`);
  byId("views").hidden = Boolean(status.sites) || !Object.keys(status.links).length; // there is nothing to aim
  if (byId("views").hidden && view === views.aim) location.hash = "status";
  else view.update(status);
}

function miss(reason) {
  const since = heardAt ? ` since ${second(heardAt)}, so what you see is old` : "";
  const words = reason ? [sentence(reason), " ", html("a", { href: "." }, "Back to the gateway")] : `No answer from the gateway${since}. Trying again.`;
  show(byId("lost"), icon("bad"), html("span", {}, words));
  byId("lost").hidden = false;
  document.body.classList.add("stale");
  document.title = `${reason ? "Not found" : "No answer"} · raptor-gw`;
}

const poll = new Poll(() => !document.hidden && { path: "overview.json", everyMs }, take, miss);

function route() {
  const name = location.hash === "#aim" ? "aim" : "status";
  view = views[name];
  show(byId("views"), choice([["status", "Status"], ["aim", "Aim"]], name, (next) => (location.hash = next)));
  document.querySelector("main").replaceChildren(view.element);
  poll.now();
  views.aim.wake();
}

// A hidden page asks for nothing, so its title and figures would go stale unseen.
document.addEventListener("visibilitychange", () => {
  if (!document.hidden) return;
  document.title = "Paused · raptor-gw";
  document.body.classList.add("stale");
});
addEventListener("hashchange", route);
route();
