// One machine: where its boot stands, its record, and what its guest sees.

import { call, live } from "./api.js";
import { ago, ask, badge, code, empty, faint, field, fill, h, profileChoice, update } from "./dom.js";
import { waterfall } from "./waterfall.js";

const TABS = { record: "Record", nocloud: "NoCloud", ec2: "EC2", openstack: "OpenStack", gce: "GCE", hollow: "Hollow" };

export function machine({ key, signal }) {
  const [heading, summary, timeline, panel] = [h("div.heading"), h("div"), h("section"), h("section")];
  const chosen = { tab: "record", userdata: false, bootsBack: 0 };
  let explained;
  let views;

  async function refresh() {
    try {
      [explained, views] = await Promise.all([
        call(["explain", key], { signal }),
        call(["instances", key, "views"], { query: { userdata: chosen.userdata }, signal }),
      ]);
    } catch (error) {
      if (error.status !== 404) throw error;
      [heading, timeline, panel].forEach((part) => fill(part));
      return update(summary, empty("There is no such machine", "It may have been deleted. ", h("a", { href: "#/" }, "Back to the fleet")));
    }
    draw();
  }

  const choose = (change) => () => {
    Object.assign(chosen, change);
    draw();
    if ("userdata" in change) refresh();
  };

  function draw() {
    const { attempt, diagnosis, boots } = explained;
    const title = views.record.name ?? views.record.id;
    document.title = `${title} · Firstlight`;
    update(heading, h("h1", {}, title), badge(diagnosis), diagnosis.at && faint(ago(diagnosis.at)),
      h("button.primary.end", { "data-key": "netboot", onclick: () => netbootOnce(views.record, refresh) }, "Netboot once…"));
    update(summary,
      diagnosis.cause && h("p.cause", { "data-state": diagnosis.state },
        h("strong", {}, diagnosis.state === "refused" ? "Refused: " : "Likely cause: "), diagnosis.cause),
      h("dl.card.facts", {}, [
        ["Machine", explained.identity],
        ["Groups", explained.groups.join(", ")],
        ["Firmware gets", explained.netboot],
        ["Guest gets", explained.metadata],
        ["Attempt", attempt && `${attempt.state}, with the profile ${attempt.profile}`],
      ].filter(([, text]) => text).map(([term, text]) => [h("dt", {}, term), h("dd", {}, text)])));
    drawTimeline(boots, diagnosis);
    drawPanel();
  }

  function drawTimeline(boots, diagnosis) {
    const back = Math.min(chosen.bootsBack, Math.max(boots.length - 1, 0));
    const boot = boots.at(-1 - back);
    const move = (label, to) => h("button", { disabled: !boots[to], "data-key": label, "data-to": to, onclick: choose({ bootsBack: to }) }, label);
    update(timeline,
      h("div.heading", {}, h("h2", {}, back ? "Earlier boot" : "Last boot"), boot && faint(new Date(boot[0].at).toLocaleString()),
        boots.length > 1 && h("div.actions.end", {}, move("Earlier", back + 1), move("Later", back - 1))),
      boot ? waterfall(boot, back ? null : diagnosis.state) : empty("No boot on record", "Its steps appear here as they happen."));
  }

  function drawPanel() {
    const names = Object.keys(TABS);
    const onkeydown = ({ key }) => {
      const step = { ArrowRight: 1, ArrowLeft: -1 }[key];
      if (!step) return;
      choose({ tab: names.at((names.indexOf(chosen.tab) + step) % names.length) })();
      panel.querySelector("[aria-selected=true]").focus();
    };
    const tab = (name) => h("button", {
      role: "tab",
      "aria-selected": String(name === chosen.tab),
      tabindex: name === chosen.tab ? 0 : -1,
      "data-key": name,
      onclick: choose({ tab: name }),
    }, TABS[name]);
    const hasUserdata = Object.keys(views.record).some((name) => /^(user|vendor)data/.test(name));
    update(panel,
      h("div.heading", {}, h("div.tabs", { role: "tablist", onkeydown }, names.map(tab)),
        hasUserdata && h("button.end", { "data-key": "userdata", onclick: choose({ userdata: !chosen.userdata }) },
          chosen.userdata ? "Hide userdata" : "Show userdata")),
      h("div.card", { role: "tabpanel" }, chosen.tab === "record"
        ? h("pre.record", {}, JSON.stringify(views.record, null, 2))
        : h("dl.facts.pages", {}, Object.entries(views.dialects[chosen.tab]).map(([path, text]) =>
          [h("dt", {}, code(path)), h("dd", {}, text ? h("pre", {}, text) : faint("empty"))]))));
  }

  live(signal, refresh);
  return [heading, summary, timeline, panel];
}

async function netbootOnce(record, done) {
  const { profiles } = await call(["profiles"]).catch(() => ({ profiles: [] }));
  const fields = profiles.length
    ? [field("Profile", profileChoice(profiles, record.boot?.profile)),
      h("p.faint", {}, "From its next start, the machine boots this profile until it phones home. An installer erases its disks.")]
    : h("p", {}, "There are no profiles. Add one to a manifest, and run ", code("firstlight apply"), ".");
  ask(`Netboot ${record.name ?? record.id} once`, "Netboot once", fields, async ({ profile }) => {
    await call(["instances", record.id, "boot"], { body: { profile, once: true } });
    await done();
  });
}
