// One boot as a waterfall. Each bar runs from its step to the next, so the long ones show the waits.

import { faint, h } from "./dom.js";

const STEPS = ["dhcp", "offer", "loader", "script", "kernel", "initrd", "metadata", "userdata", "phone-home"];
const phaseOf = (step) => ["firmware", "files", "guest"][Math.floor(STEPS.indexOf(step) / 3)] ?? "guest";

function span(ms) {
  if (ms < 1000) return `${Math.round(ms)} ms`;
  return ms < 120_000 ? `${(ms / 1000).toFixed(1)} s` : `${Math.round(ms / 60_000)} min`;
}

/** With the `state` of a boot that is not over, the steps that it has yet to take are shown too. */
export function waterfall(events, state) {
  const start = Date.parse(events[0].at);
  const times = events.map(({ at }) => Date.parse(at) - start);
  const total = times.at(-1) || 1;
  const rows = events.map(({ step, refused, detail }, index) => {
    const took = (times[index + 1] ?? times[index]) - times[index];
    const bar = h("span.bar", { "data-phase": refused ? "refused" : phaseOf(step) });
    bar.style.left = `${(100 * times[index]) / total}%`;
    bar.style.width = `${(100 * took) / total}%`;
    return h(refused ? "li.refused" : "li", {},
      h("span.step", {}, step),
      h("span.when", {}, `+${span(times[index])}`),
      h("span.track", { title: `${span(took)} until the next step` }, bar),
      h("span.detail", { title: detail }, refused ? `Refused: ${detail}` : detail));
  });
  const furthest = Math.max(...events.map(({ step }) => STEPS.indexOf(step)));
  const ahead = ["booting", "stopped", "refused"].includes(state) ? STEPS.slice(furthest + 1) : [];
  const pending = (step) => h("li.ahead", {}, h("span.step", {}, step), h("span"), h("span.track"), faint("not reached"));
  return h("ol.card.waterfall", {}, rows, ahead.map(pending));
}
