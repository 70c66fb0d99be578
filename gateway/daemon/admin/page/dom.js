// Builds elements. Strings become text nodes, so no name or message is ever read as markup.

const SVG = "http://www.w3.org/2000/svg";

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else if (value != null) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) => fill(document.createElementNS(SVG, tag), attributes, children);

// Changes only what differs, so that focus and selected text stay.
export function show(parent, ...children) {
  const fresh = [...html("div", {}, children).childNodes];
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
  fresh.forEach((node, place) => {
    const old = parent.childNodes[place];
    if (!old) parent.append(node);
    else if (old.nodeName === node.nodeName && node instanceof Element) imitate(old, node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
}

function imitate(old, model) {
  for (const name of old.getAttributeNames()) if (!model.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of model.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  old.onclick = model.onclick;
  show(old, [...model.childNodes]);
}

// Each level has a shape of its own, for those who cannot tell the colours apart.
const ICONS = {
  good: ["M12 2a10 10 0 1 0 0 20a10 10 0 0 0 0-20", "M7.5 12.5l3 3l6-6.5"],
  warn: ["M12 2.5L22.5 21h-21z", "M12 9.5v5M12 17.7v.1"],
  bad: ["M8 2h8l6 6v8l-6 6H8l-6-6V8z", "M8.5 8.5l7 7M15.5 8.5l-7 7"],
  note: ["M4 4h16v16H4z", "M12 11.5v5M12 7.8v.1"],
};

export function icon(level) {
  const [shape, mark] = ICONS[level];
  const paths = [svg("path", { d: shape, class: "shape" }), svg("path", { d: mark, class: "mark" })];
  return svg("svg", { viewBox: "0 0 24 24", class: `icon ${level}`, "aria-hidden": true }, paths);
}

export const badge = (level, text) => html("span", { class: `badge ${level}` }, icon(level), text);

export function bar(share) {
  const width = `${(100 * Math.min(Math.max(share || 0, 0), 1)).toFixed(1)}%`;
  return svg("svg", { class: "bar", "aria-hidden": true }, svg("rect", { width, height: "100%" }));
}

// A row of buttons, of which one is pressed. `options` holds pairs of a value and its label.
export function choice(options, chosen, choose) {
  return options.map(([value, label]) =>
    html("button", { value, "aria-pressed": value === chosen, onclick: () => choose(value) }, label),
  );
}

export const group = (label, buttons) => html("div", { class: "choice", role: "group", "aria-label": label }, buttons);
