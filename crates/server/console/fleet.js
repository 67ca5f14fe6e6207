// The fleet table. The server searches and pages, so its size does not matter here.

import { call, live } from "./api.js";
import { ago, badge, code, empty, faint, h, table, update } from "./dom.js";

const PAGE_SIZE = 50;
const TYPING_PAUSE_MS = 120;
const MAC = /^([0-9a-f]{2}[:-]){5}[0-9a-f]{2}$/i;
const IP = /^(\d{1,3}(\.\d{1,3}){3}|[0-9a-f]*(:[0-9a-f]*){2,7})$/i;

function filterFor(text) {
  if (text.startsWith("tag:")) return { tag: text.slice(4) };
  if (MAC.test(text)) return { mac: text };
  return IP.test(text) ? { address: text } : { search: text };
}

export function fleet({ query, signal }) {
  const [count, results] = [h("span.faint"), h("div")];
  const search = h("input", {
    type: "search",
    value: query.get("q"),
    placeholder: "Name, IP, MAC or tag:web",
    "aria-label": "Search the fleet",
    "aria-keyshortcuts": "/",
  });
  let cursors = [];
  let current;
  let typing;

  function restart() {
    current?.abort();
    current = new AbortController();
    const both = AbortSignal.any([signal, current.signal]);
    live(both, () => refresh(both));
  }

  async function refresh(signal) {
    const text = search.value.trim();
    const query = { ...filterFor(text), brief: true, order: "name", limit: PAGE_SIZE, cursor: cursors.at(-1) };
    const page = await call(["instances"], { query, signal }).catch((error) => {
      // The machine at which this page started has been deleted.
      if (error.status === 404) cursors = [];
      // What is half typed may not be an address yet.
      if (error.status !== 400 || !query.address) throw error;
      return { instances: [] };
    });
    if (page.stored != null) {
      count.textContent = `${page.stored.toLocaleString()} ${page.stored === 1 ? "machine" : "machines"}`;
    }
    const heads = ["Machine", "Last boot", "Heard", "Netboot", "Address", "MAC", "Tags"];
    const rows = page.instances.map(row);
    update(results, rows.length ? table(heads, rows) : nothing(text), pager(page.next));
  }

  function pager(next) {
    const button = (label, isOn, pages) => h("button", {
      disabled: !isOn,
      "data-key": label,
      "data-to": pages.at(-1),
      onclick: () => { cursors = pages; restart(); },
    }, label);
    return Boolean(next || cursors.length) && h("div.actions", {},
      faint(`Page ${cursors.length + 1}`),
      button("Previous", cursors.length > 0, cursors.slice(0, -1)),
      button("Next", Boolean(next), [...cursors, next]));
  }

  search.addEventListener("input", () => {
    history.replaceState(null, "", `#/?${new URLSearchParams({ q: search.value })}`);
    cursors = [];
    clearTimeout(typing);
    typing = setTimeout(restart, TYPING_PAUSE_MS);
  });
  restart();
  return [h("div.heading", {}, h("h1", {}, "Fleet"), count, h("div.search", {}, search, h("kbd", {}, "/"))), results];
}

function row({ id, name, hostname, addresses, macs, tags, status, last_boot }) {
  const first = (items) => items.length > 0 && [code(items[0]), items.length > 1 && faint(` +${items.length - 1}`)];
  const title = name ?? hostname ?? id;
  const tag = (tag) => h("a.tag", { href: `#/?${new URLSearchParams({ q: `tag:${tag}` })}`, tabindex: -1 }, tag);
  return [
    [h("a.name", { href: `#/machine/${id}`, "data-key": id }, title), hostname !== title && hostname && faint(` ${hostname}`)],
    badge(last_boot),
    ago(last_boot.at),
    status.netboot ?? faint("–"),
    first(addresses),
    first(macs),
    [tags.slice(0, 3).map(tag), tags.length > 3 && faint(`+${tags.length - 3}`)],
  ];
}

const nothing = (text) => text
  ? empty("No machine matches", "Search for part of a name, a whole IP or MAC, or ", code("tag:NAME"), ".")
  : empty("No machines yet", "Run ", code("firstlight apply -f fleet.yaml"), ", or power one on and ",
    h("a", { href: "#/unknown" }, "adopt it"), ".");
