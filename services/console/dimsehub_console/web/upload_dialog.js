// Files, folders, ZIPs and disc images from the user's computer.

import { answers } from "./api.js";
import { dialog, input, show } from "./controls.js";
import { h, table } from "./dom.js";
import { count, number } from "./format.js";

export function upload() {
  const fields = [
    input("DICOM files, ZIPs or ISO images", "files", { type: "file", multiple: true }),
    input("Or a whole folder", "folder", { type: "file", webkitdirectory: true }),
  ];
  return dialog("Upload", fields, "Upload", ({ files, folder }, say) => store([...files, ...folder], say));
}

async function store(files, say) {
  if (!files.length) throw new Error("Choose files or a folder.");
  const refused = [];
  let stored = 0;
  for (const [index, file] of files.entries()) {
    const name = file.webkitRelativePath || file.name;
    say(h("progress", { value: index, max: files.length }), ` File ${number(index + 1)} of ${number(files.length)}`);
    try {
      for await (const each of answers("media/import", file)) {
        if (each.sop_instance_uid) stored += 1;
        else refused.push({ name: [name, each.file].filter(Boolean).join(": "), reason: each.reason });
      }
    } catch (error) {
      refused.push({ name, reason: error.message });
    }
  }
  const outcome = `Stored ${count(stored, "instance")}.`;
  if (!refused.length) return outcome;
  const columns = { File: (each) => each.name, Why: (each) => each.reason };
  show(`${count(refused.length, "file")} not stored`, h("p", outcome), table(refused, columns));
}
