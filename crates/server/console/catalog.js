// The images in this server's catalog, and the profiles that machines boot.

import { call, live } from "./api.js";
import { code, empty, faint, h, table, update } from "./dom.js";

function size(bytes) {
  const [unit, name] = [[2 ** 30, "GiB"], [2 ** 20, "MiB"], [2 ** 10, "KiB"]].find(([unit]) => bytes >= unit) ?? [];
  return unit ? `${(bytes / unit).toFixed(1)} ${name}` : `${bytes} B`;
}

const productRow = ({ name, release, arch, version, versions, files }) => [
  h("span.name", {}, name),
  release,
  arch,
  [code(version), versions > 1 && faint(` +${versions - 1} older`)],
  files.map((file) => h("span.tag", { title: file.path }, file.ftype, file.size != null && faint(` ${size(file.size)}`))),
];

const profileRow = ({ name, kernel, image, install, cmdline }) => [
  h("span.name", {}, name),
  image ? `Newest ${image.release} for ${image.arch ?? "the machine's architecture"}` : (install ? `Installs ${install.image.release ?? install.image}` : code(kernel)),
  h("pre", {}, cmdline),
];

export function catalog({ signal }) {
  const [signature, images, boots] = [h("span"), h("div"), h("div")];
  live(signal, async () => {
    const [{ products, signed }, { profiles }] = await Promise.all([call(["catalog"], { signal }), call(["profiles"], { signal })]);
    update(signature, products.length > 0 && h("span.state", { "data-state": signed ? "up" : "unseen" }, signed ? "Signed" : "Unsigned"));
    update(images, products.length
      ? table(["Product", "Release", "Architecture", "Newest version", "Files"], products.map(productRow))
      : empty("The catalog is empty", "Fill it with ", code("firstlight streams add"), " or ", code("firstlight streams mirror"), "."));
    update(boots, profiles.length
      ? table(["Name", "Boots", "Kernel arguments"], profiles.map(profileRow))
      : empty("No profiles", "Add ", code("profiles"), " to a manifest, and run ", code("firstlight apply"), "."));
  });
  return [h("div.heading", {}, h("h1", {}, "Catalog"), signature), images, h("div.heading", {}, h("h2", {}, "Profiles")), boots];
}
