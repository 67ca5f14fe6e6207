// Builds elements. Text is only ever added as text, so a record cannot hold markup.

/** `h("a.link", {href, onclick}, "text", child)`. A null or false attribute or child is left out. */
export function h(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value != null && value !== false) element.setAttribute(name, value);
  }
  return fill(element, children);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return element;
}

/** Like `fill`, but leaves what has not changed alone, and keeps the keyboard where it was. */
export function update(element, ...children) {
  const fresh = fill(element.cloneNode(false), children);
  if (fresh.isEqualNode(element)) return;
  const focused = element.contains(document.activeElement) && document.activeElement.dataset.key;
  element.replaceChildren(...fresh.childNodes);
  [...element.querySelectorAll("[data-key]")].find((item) => item.dataset.key === focused)?.focus();
}

export const table = (heads, rows) =>
  h("div.card.scrolls", {},
    h("table", {},
      h("thead", {}, h("tr", {}, heads.map((head) => h("th", { scope: "col" }, head)))),
      h("tbody", {}, rows.map((cells) => h("tr", {}, cells.map((cell) => h("td", {}, cell)))))));

export const empty = (title, ...advice) => h("div.card.empty", {}, h("h2", {}, title), h("p", {}, advice));
export const code = (text) => h("code", {}, text);
export const faint = (text) => h("span.faint", {}, text);

const STATES = {
  unseen: "Not seen",
  booting: "Booting",
  stopped: "Stopped",
  refused: "Refused",
  disk: "From disk",
  configured: "Configured",
  up: "Up",
};

export function badge({ state, step }) {
  const place = { booting: step, stopped: `after ${step}`, refused: `at ${step}` }[state];
  return h("span.state", { "data-state": state }, STATES[state], place && faint(` ${place}`));
}

export function ago(time) {
  if (!time) return faint("never");
  const seconds = (Date.now() - Date.parse(time)) / 1000;
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= size) ?? [];
  const text = size ? `${Math.floor(seconds / size)} ${unit} ago` : "just now";
  return h("time", { datetime: time, title: new Date(time).toLocaleString() }, text);
}

export const field = (label, input) => h("label", {}, label, input);

export const profileChoice = (profiles, chosen, ...first) =>
  h("select", { name: "profile" }, first,
    profiles.map(({ name }) => h("option", { selected: name === chosen }, name)));

/** A modal form. It stays open, showing the error, unless `submit` succeeds. */
export function ask(title, action, fields, submit) {
  const problem = h("p.problem", { role: "alert" });
  const onsubmit = async (event) => {
    event.preventDefault();
    try {
      await submit(Object.fromEntries(new FormData(event.target)));
      dialog.close();
    } catch (error) {
      problem.textContent = error.message;
    }
  };
  const dialog = h("dialog.card", { "aria-label": title, onclose: () => dialog.remove() },
    h("form", { onsubmit }, h("h2", {}, title), fields, problem,
      h("div.actions", {},
        h("button", { type: "button", onclick: () => dialog.close() }, "Cancel"),
        h("button.primary", {}, action))));
  document.body.append(dialog);
  dialog.showModal();
}
