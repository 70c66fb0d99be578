// Chooses the view, feeds it the status, and says when the gateway has stopped answering.

import { Aim } from "./aim.js";
import { classes } from "./classes.js";
import { choice, html, icon, show } from "./dom.js";
import { second, span } from "./format.js";
import { History } from "./history.js";
import { links } from "./links.js";
import { Poll } from "./poll.js";
import { SITE, forSite, sites } from "./sites.js";
import { files, problems, verdict, verdictOf } from "./summary.js";

// From the top. Each takes the status, and returns what to show, or nothing.
const SECTIONS = [verdict, problems, sites, files, links, classes];

const MS_PER_SITE = 20; // so that an open page costs a hub of any size the same

class Overview {
  everyMs = 1000;
  #sections = SECTIONS.map((section) => html("section", { id: section.name }));
  #history = new History();
  element = html("div", { class: "stack" }, this.#sections, this.#history.element);

  update(status) {
    SECTIONS.forEach((section, place) => show(this.#sections[place], section(status)));
    this.#history.follow(status);
    this.everyMs = Math.max(1000, MS_PER_SITE * Object.keys(status.sites ?? {}).length);
  }
}

const views = { status: new Overview(), aim: new Aim() };
const byId = (id) => document.getElementById(id);
let view, heardAt;

function take(status) {
  heardAt = new Date();
  byId("lost").hidden = true;
  document.body.classList.remove("stale");
  document.title = `${verdictOf(status).title} · ${SITE ?? status.host} · raptor-gw`;
  const far = SITE ?? status.far?.host;
  show(byId("ends"), SITE ? html("a", { href: "." }, status.host) : status.host, far && ` ⇄ ${far}`);
  const release = `Release ${status.version}, ${status.role}${status.device ? ` on ${status.device}` : ""}`;
  show(byId("about"), `${release}, running for ${span(status.uptime_s)}`);
  byId("views").hidden = Boolean(status.sites) || !Object.keys(status.links).length; // there is nothing to aim
  if (byId("views").hidden && view === views.aim) location.hash = "status";
  else view.update(status);
}

function miss() {
  const since = heardAt ? ` since ${second(heardAt)}, so what you see is old` : "";
  show(byId("lost"), icon("bad"), `No answer from the gateway${since}. Trying again.`);
  byId("lost").hidden = false;
  document.body.classList.add("stale");
  document.title = "No answer · raptor-gw";
  view.rest?.();
}

const poll = new Poll(() => ({ url: forSite("status.json"), everyMs: view.everyMs }), take, miss);

function route() {
  const name = location.hash === "#aim" ? "aim" : "status";
  view?.rest?.();
  view = views[name];
  show(byId("views"), choice([["status", "Status"], ["aim", "Aim"]], name, (next) => (location.hash = next)));
  document.querySelector("main").replaceChildren(view.element);
  poll.now();
}

addEventListener("hashchange", route);
route();
