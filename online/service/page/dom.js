// Builds elements, and brings the page up to date with them.
// Names come from users' files, so text only ever goes in as text nodes.

export const byId = (id) => document.getElementById(id);

const isShown = (value) => value !== null && value !== undefined && value !== false;
const nodesOf = (children) => children.flat(Infinity).filter((child) => isShown(child) && child !== "");

function filled(element, { onclick, ...attributes }, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (isShown(value)) element.setAttribute(name, value === true ? "" : value);
  }
  element.onclick = onclick ?? null;
  element.append(...nodesOf(children));
  return element;
}

// An attribute or a child that is null, undefined or false is left out.
export function html(tag, attributes, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export function button(label, onclick, attributes = {}) {
  return html("button", { type: "button", onclick, ...attributes }, label);
}

export function list(items, attributes = {}) {
  return html("ul", attributes, items.map((item) => html("li", {}, item)));
}

export function table(caption, headings, rows) {
  const row = ([heading, ...cells]) =>
    html("tr", {}, html("th", { scope: "row" }, heading), cells.map((cell) => html("td", {}, cell)));
  return html("table", {},
    html("caption", {}, caption),
    html("thead", {}, html("tr", {}, headings.map((text) => html("th", { scope: "col" }, text)))),
    html("tbody", {}, rows.map(row)),
  );
}

// Gives `parent` these children, but touches only what differs. So a selection and the keyboard's
// focus survive each refresh, and a screen reader announces only what has changed.
export function update(parent, ...children) {
  const fragment = new DocumentFragment();
  fragment.append(...nodesOf(children));
  matchChildren(parent, fragment);
}

function matchChildren(parent, model) {
  const [present, wanted] = [[...parent.childNodes], [...model.childNodes]];
  wanted.forEach((node, index) => {
    const old = present[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old.nodeType === Node.ELEMENT_NODE) matchElement(old, node);
    else if (old.data !== node.data) old.data = node.data;
  });
  for (const old of present.slice(wanted.length)) old.remove();
}

function matchElement(old, model) {
  for (const name of old.getAttributeNames()) {
    const isUsers = name === "open"; // a <details> stays as its reader has left it
    if (!model.hasAttribute(name) && !isUsers) old.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  old.onclick = model.onclick;
  matchChildren(old, model);
}
