// The parts of the viewer that are not images: the DICOM header, a structured report and a PDF.

import { fileUrl, requestOne } from "./api.js";
import { button } from "./controls.js";
import { h, muted, placeholder, setChildren } from "./dom.js";
import { liveRegion } from "./live.js";

const describe = (instanceUid) => requestOne("storage/describe", { instance: instanceUid });

/** Show the attributes of an instance as a tree. */
export function headerView(instanceUid) {
  return liveRegion(
    () => describe(instanceUid),
    ({ header }) => headerNodes(header, instanceUid),
  );
}

/** Show the PDF or the structured report of an instance that has no pixels. */
export function documentView(instanceUid) {
  function render({ report, is_pdf }) {
    if (is_pdf) {
      const url = fileUrl("storage/document", { instance: instanceUid });
      return [
        h("a", { href: url, target: "_blank" }, "Open the PDF"),
        h("iframe", { src: url, title: "PDF" }),
      ];
    }
    if (report) return h("article.report", h("h2", report.name), report.children.map(contentItem));
    return placeholder(
      "This instance is not an image, a report or a PDF. Press Header to see its attributes.",
    );
  }
  return liveRegion(() => describe(instanceUid), render);
}

function contentItem({ name, value, children }) {
  const separator = name && value ? ": " : "";
  return [
    h("p", h(value ? "span.muted" : "strong", name, separator), value),
    children.length > 0 && h("div.nested", children.map(contentItem)),
  ];
}

function headerNodes(nodes, instanceUid) {
  return nodes.map((node) => {
    const { tag, vr, name, value, children } = node;
    const line = [tag && h("code", `${tag} ${vr}`), " ", muted(name), " ", value];
    if (!children.length && node.more_from === null) return h("p", line);
    // A branch is built only when it is opened, since an enhanced image may have thousands.
    const branch = h("details", h("summary", line));
    const build = () => branch.append(h("div.nested", branchContent(node, instanceUid)));
    branch.addEventListener("toggle", build, { once: true });
    return branch;
  });
}

/** Show the children that have been loaded. A long sequence gets a button for its next items. */
function branchContent({ tag, children, more_from: start }, instanceUid) {
  const loaded = headerNodes(children, instanceUid);
  if (start === null) return loaded;
  const remainder = h("div", button("More items", loadMore));
  async function loadMore() {
    const { header } = await requestOne("storage/describe", {
      instance: instanceUid,
      sequence: tag,
      start,
    });
    setChildren(remainder, branchContent(header[0], instanceUid));
  }
  return [loaded, remainder];
}
