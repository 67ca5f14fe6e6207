// Machines that have called and have no record, and adopting one.

import { call, live } from "./api.js";
import { ago, ask, code, empty, faint, field, h, profileChoice, table, update } from "./dom.js";

export function unknown({ signal }) {
  const results = h("div");
  live(signal, async () => {
    const { strangers } = await call(["unknown"], { signal });
    update(results, strangers.length
      ? table(["MAC", "Address", "First seen", "Last seen", "Last step", ""], strangers.map(row))
      : empty("No unknown machines", "One that tries to netboot or asks for metadata without a record shows up here."));
  });
  return [h("div.heading", {}, h("h1", {}, "Unknown machines")), results];
}

const row = ({ mac, address, first_seen, last }) => [
  mac ? code(mac) : faint("–"),
  address ? code(address) : faint("–"),
  ago(first_seen),
  ago(last.at),
  [last.step, faint(` ${last.detail}`)],
  h("button", { "data-key": mac ?? address, onclick: () => adopt(mac, address) }, "Adopt…"),
];

async function adopt(mac, seenAt) {
  const { profiles } = await call(["profiles"]).catch(() => ({ profiles: [] }));
  // The address of a machine that has a MAC is most likely a passing lease.
  const fields = [
    field("Name", h("input", { name: "name", required: true, autocomplete: "off" })),
    field(mac ? "Address, if it is fixed" : "Address", h("input", { name: "address", value: mac ? null : seenAt })),
    mac && field("Netboot once", profileChoice(profiles, null, h("option", { value: "" }, "Nothing; leave it to its disk"))),
  ];
  ask(`Adopt ${mac ?? seenAt}`, "Adopt", fields, async ({ name, address, profile }) => {
    const { id } = await call(["instances"], {
      body: {
        name,
        metadata: { hostname: name },
        macs: [mac].filter(Boolean),
        addresses: [address].filter(Boolean),
        boot: profile ? { profile, once: true } : null,
      },
    });
    location.hash = `#/machine/${id}`;
  });
}
