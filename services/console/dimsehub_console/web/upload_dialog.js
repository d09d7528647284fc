// The dialog that imports DICOM files, folders, ZIP files and ISO images from the user's computer.

import { streamResponses } from "./api.js";
import { formDialog, infoDialog, input } from "./controls.js";
import { h, table } from "./dom.js";
import { formatCount, formatNumber } from "./format.js";

export function openUploadDialog() {
  const fields = [
    input("DICOM files, ZIPs or ISO images", "files", { type: "file", multiple: true }),
    input("Or a whole folder", "folder", { type: "file", webkitdirectory: true }),
  ];
  const submit = ({ files, folder }, showProgress) =>
    uploadFiles([...files, ...folder], showProgress);
  return formDialog("Upload", fields, "Upload", submit);
}

async function uploadFiles(files, showProgress) {
  if (!files.length) throw new Error("Choose files or a folder.");
  const failures = [];
  let storedCount = 0;
  for (const [index, file] of files.entries()) {
    const name = file.webkitRelativePath || file.name;
    const position = ` File ${formatNumber(index + 1)} of ${formatNumber(files.length)}`;
    showProgress(h("progress", { value: index, max: files.length }), position);
    try {
      for await (const result of streamResponses("media/import", file)) {
        if (result.sop_instance_uid) storedCount += 1;
        else
          failures.push({
            name: result.file ? `${name}: ${result.file}` : name,
            reason: result.reason,
          });
      }
    } catch (error) {
      failures.push({ name, reason: error.message });
    }
  }
  const summary = `Stored ${formatCount(storedCount, "instance")}.`;
  if (!failures.length) return summary;
  const columns = { File: (failure) => failure.name, Reason: (failure) => failure.reason };
  infoDialog(
    `${formatCount(failures.length, "file")} not stored`,
    h("p", summary),
    table(failures, columns),
  );
}
