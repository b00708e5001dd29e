// Helpers that build the DOM. Text only ever becomes text nodes, so no name can turn into markup.

/** Create an element. `tag` may carry classes, as in "p.soft"; attributes named on* become listeners. */
export function el(tag, attributes = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const node = document.createElement(name || "div");
  if (classes.length) node.className = classes.join(" ");
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) node.addEventListener(key.slice(2), value);
    else if (value != null) node.setAttribute(key, value);
  }
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

/**
 * Replace a node's children, unless they are the same: a click on what is replaced is lost, and a screen
 * reader announces it again. Keyboard focus and scrolling stay with whatever has the same data-key.
 */
export function setChildren(node, ...children) {
  const next = el("div", {}, ...children).childNodes;
  if (next.length === node.childNodes.length && [...next].every((child, i) => child.isEqualNode(node.childNodes[i]))) return;
  const keyed = (key) => node.querySelector(`[data-key="${CSS.escape(key)}"]`);
  const focused = node.contains(document.activeElement) && document.activeElement.dataset.key;
  const scrolled = [...node.querySelectorAll(".scroll[data-key]")].map((box) => [box.dataset.key, box.scrollLeft, box.scrollTop]);
  node.replaceChildren(...next);
  for (const [key, left, top] of scrolled) keyed(key)?.scrollTo({ left, top });
  if (focused) (keyed(focused) ?? node.querySelector("[data-key]"))?.focus({ preventScroll: true });
}

export const card = (...children) => el("section.card", {}, ...children);
export const mutedText = (...children) => el("p.soft", {}, ...children);
export const problemText = (text) => text && el("p.problem", {}, text);

export function tile(label, value, detail = "", isBad = false) {
  return el(`.card.tile${isBad ? ".bad" : ""}`, {}, el("span.soft", {}, label), el("b", {}, value), mutedText(detail));
}

/** Build a scrolling table. The columns from index `firstNumber` on are aligned as numbers. */
export function table(label, header, rows, firstNumber = 1) {
  const line = (tag, cells) =>
    el("tr", {}, cells.map((cell, i) => el(tag + (i < firstNumber ? "" : ".number"), {}, cell ?? "–")));
  const body = el("tbody", {}, rows.map((cells) => line("td", cells)));
  const box = { tabindex: 0, role: "region", "aria-label": label, "data-key": label };
  return el(".scroll", box, el("table", {}, el("thead", {}, line("th", header)), body));
}

/** Build a folded table of a chart's numbers, for readers who cannot see the chart or point at it. */
export function figuresTable() {
  const body = el("div");
  const node = el("details", {}, el("summary", {}, "Show the figures"), body);
  return { node, set: (...parts) => setChildren(body, table("The chart's figures", ...parts)) };
}

/** Build a group of buttons of which one is pressed. `options` maps values to labels. */
export function toggle(label, options, onChoose) {
  const buttons = Object.entries(options).map(([value, text]) =>
    el("button", { type: "button", value, onclick: () => onChoose(value) }, text));
  const node = el(".toggle", { role: "group", "aria-label": label }, buttons);
  return { node, set: (chosen) => buttons.forEach((each) => each.setAttribute("aria-pressed", each.value === chosen)) };
}

/** Build a labelled drop-down list. Its [value, text] options are rebuilt only if they change, so a refresh does not close it. */
export function dropdown(label, onChoose) {
  const select = el("select", { "aria-label": label, onchange: () => onChoose(select.value) });
  let shown = "";
  return {
    node: el("label", {}, label, select),
    set(options, chosen) {
      if (shown !== (shown = JSON.stringify(options))) {
        select.replaceChildren(...options.map(([value, text]) => el("option", { value }, text)));
      }
      if (select.value !== String(chosen)) select.value = chosen;
    },
  };
}
