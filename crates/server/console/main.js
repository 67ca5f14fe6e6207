// Signs in, and shows the page that the URL's fragment names.

import { call, live, token } from "./api.js";
import { catalog } from "./catalog.js";
import { code, field, fill, h } from "./dom.js";
import { fleet } from "./fleet.js";
import { machine } from "./machine.js";
import { unknown } from "./unknown.js";

const THEME_KEY = "firstlight-theme";
const THEMES = ["auto", "light", "dark"];
const PAGES = new Map(Object.entries({ machine, unknown, catalog }));
const $ = (selector) => document.querySelector(selector);
let leaving = new AbortController();

function show(problem) {
  leaving.abort();
  leaving = new AbortController();
  $("#trouble").hidden = true;
  document.body.classList.toggle("signed-out", !token.get());
  if (!token.get()) return signIn(problem);
  const [path, query] = location.hash.slice(2).split("?");
  const [name, key] = path.split("/");
  const page = PAGES.get(name) ?? fleet;
  const section = page === unknown || page === catalog ? name : "fleet";
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.dataset.section === section ? "page" : null;
  }
  document.title = "Firstlight";
  fill($("main"), page({ key, query: new URLSearchParams(query), signal: leaving.signal }));
  $("main").focus({ preventScroll: true });
  countUnknown(leaving.signal);
}

function countUnknown(signal) {
  live(signal, async () => {
    const { strangers } = await call(["unknown"], { signal });
    Object.assign($("#unknown-count"), { textContent: strangers.length, hidden: !strangers.length });
  });
}

function signIn(problem) {
  const input = h("input", { type: "password", required: true, pattern: " *[!-~]+ *", autocomplete: "current-password" });
  const onsubmit = (event) => {
    event.preventDefault();
    token.set(input.value.trim());
    show();
  };
  fill($("main"), h("form.card.sign-in", { onsubmit },
    h("h1", {}, "Sign in"),
    h("p.faint", {}, "The token is in ", code("admin.token"), ", in the server's data directory."),
    field("Admin token", input),
    h("p.problem", { role: "alert" }, problem),
    h("button.primary", {}, "Sign in")));
  input.focus();
}

function signOut(problem) {
  token.clear();
  show(problem);
}

function setTheme(theme) {
  localStorage.setItem(THEME_KEY, theme);
  document.documentElement.dataset.theme = theme;
  $("#theme").textContent = `Theme: ${theme}`;
}

// `/` searches, and the arrows or j and k walk a table's rows.
function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || $("dialog[open]")) return;
  const isTyping = event.target.matches("input, select");
  const step = { ArrowDown: 1, ArrowUp: -1, ...(isTyping ? {} : { j: 1, k: -1 }) }[event.key];
  const rows = [...document.querySelectorAll("tbody [data-key]")];
  const target = event.key === "/" && !isTyping
    ? $("input[type=search]")
    : step && rows[rows.indexOf(document.activeElement) + step];
  if (target) {
    event.preventDefault();
    target.focus();
  }
}

addEventListener("firstlight:refreshed", ({ detail: error }) => {
  if (error?.status === 401) return signOut("The server refuses that token.");
  $("#trouble").hidden = !error;
  $("#trouble").textContent = error ? `${error.message} What you see may be out of date; trying again.` : "";
});
addEventListener("hashchange", () => show());
addEventListener("keydown", onKey);
$("#sign-out").addEventListener("click", () => signOut());
$("#theme").addEventListener("click", () => {
  setTheme(THEMES[(THEMES.indexOf(document.documentElement.dataset.theme) + 1) % THEMES.length]);
});
setTheme(localStorage.getItem(THEME_KEY) ?? "auto");
show();
