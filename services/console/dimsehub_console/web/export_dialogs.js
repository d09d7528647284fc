// The dialogs that send, print, burn, download or delete an exam.

import { requestAll, requestOne, session, streamResponses, withoutEmpty } from "./api.js";
import { checkbox, formDialog, infoDialog, input, select } from "./controls.js";
import { h, row, table } from "./dom.js";
import { formatCount, formatName, joinParts, sumOf } from "./format.js";
import { downloadLinks, omittedInstancesTable } from "./media.js";
import { peersWithAddress } from "./peers.js";

const DEIDENTIFICATION_LEVELS = [
  ["basic", "Basic: the DICOM Basic Profile"],
  ["high", "High: also removes references"],
  ["reduced", "Reduced: keeps dates, sex and age"],
  ["low", "Low: removes only names; not anonymous"],
];
const SUBTRACTION_CHOICES = [
  ["", "as recommended"],
  ["true", "subtracted"],
  ["false", "native"],
];

export async function openSendDialog({ study, patient_id }) {
  const aeTitles = await peersWithAddress();
  if (!aeTitles.length)
    throw new Error("No peer has a host and a port, or a URL. Add one on the Peers page.");
  return formDialog("Send", select("To", "peer", aeTitles), "Send", async ({ peer }) => {
    await requestOne("storage/send", { study, patient_id, peer });
    return `The study has been queued for ${peer}.`;
  });
}

/** Return the hub's virtual printers, and then all DIMSE peers, since any peer may be a printer. */
export async function printerChoices() {
  const virtualPrinters = new Set([session.ae_title, ...session.printers]);
  const aeTitles = await peersWithAddress({ needsDimse: true });
  const peers = aeTitles.map((aeTitle) => [aeTitle, `${aeTitle} (peer)`]);
  return [...virtualPrinters, ...peers];
}

export function copiesField() {
  return input("Copies", "copies", { type: "number", value: 1, min: 1, max: 99 });
}

export async function openPrintDialog({ study, patient_id }) {
  const fields = [
    select("Printer", "to", await printerChoices()),
    h(
      "div.pair",
      input("Layout", "layout", {
        placeholder: "automatic",
        hint: "Columns and rows, such as 2x3",
      }),
      input("Film size", "film_size", {
        placeholder: "the printer's default",
        hint: "Such as A4 or 14INX17IN",
      }),
      select("Orientation", "orientation", [["", "automatic"], "portrait", "landscape"]),
      select("DSA runs", "subtract", SUBTRACTION_CHOICES),
      copiesField(),
    ),
    checkbox("Captions", "captions", true),
    checkbox("Overlays, shutters and annotations", "overlays", true),
    checkbox("Presentation states", "presentation_states", true),
    checkbox("Every frame of a multi-frame image", "all_frames"),
  ];
  return formDialog("Print", fields, "Print", async (values, showProgress) => {
    showProgress("Laying out the films…");
    const updates = await requestAll("print/print", {
      ...withoutEmpty(values),
      studies: [study],
      patient_id,
    });
    const prints = updates.map((update) => update.queued).filter(Boolean);
    const omissions = updates.map((update) => update.left_out).filter(Boolean);
    const summary = `Queued ${formatCount(sumOf(prints, "films"), "film")}.`;
    if (!omissions.length) return summary;
    infoDialog(summary, table(omissions, { "Left out": (omission) => omission }));
  });
}

/** `defaultText` labels the choice that requests no particular level. */
function deidentificationFields(defaultText) {
  const levelHint = "Text in the pixels remains, unless the settings blank that region.";
  const pseudonymHint = "This names a de-identified copy. Leave it empty to generate a pseudonym.";
  return [
    select("De-identify", "level", [["", defaultText], ...DEIDENTIFICATION_LEVELS], "", levelHint),
    input("Pseudonym", "pseudonym", { maxlength: 64, hint: pseudonymHint }),
    checkbox("When de-identifying, include images that may show a name", "include_burned_in"),
  ];
}

function createMediaOrder({ study, patient_id }, { level, include_burned_in, ...otherOptions }) {
  const deidentify = level ? { level, include_burned_in } : null;
  const options = withoutEmpty({ ...otherOptions, deidentify });
  return requestOne("media/export", { ...options, studies: [study], patient_id });
}

export function openBurnDialog(exam) {
  if (!session.burners.length) {
    throw new Error(
      "No burner is configured. Add one under [burners] in the settings file, or download an ISO image.",
    );
  }
  const fields = [
    select("Burner", "to", session.burners),
    copiesField(),
    deidentificationFields("Use the burner's setting"),
  ];
  return formDialog("Burn", fields, "Burn", async (values) => {
    const order = await createMediaOrder(exam, values);
    return `The disc has been queued for ${order.to}.`;
  });
}

export function openDownloadDialog(exam) {
  const fields = [
    select("Format", "format", [
      ["zip", "ZIP"],
      ["iso", "ISO image of a disc"],
    ]),
    deidentificationFields("No"),
  ];
  return formDialog("Download", fields, "Download", async ({ format, ...values }, showProgress) => {
    let order = await createMediaOrder(exam, { ...values, private_classes: true });
    for await (const update of streamResponses("media/watch", { id: order.id })) {
      order = update;
      showProgress(h("progress", { value: order.percent, max: 100 }), ` ${order.state}`);
    }
    if (order.state !== "ready") {
      throw new Error(
        order.reason || `The download is not available. Its state is ${order.state}.`,
      );
    }
    const links = downloadLinks(order, [format]);
    if (links.length > 1 || order.left_out.length) {
      return infoDialog("The download is ready", row(links), omittedInstancesTable(order));
    }
    links[0].click();
    return "The download has started.";
  });
}

export function openDeleteDialog({ study, patient_id, patient_name, instances }) {
  const patient = joinParts(formatName(patient_name), patient_id);
  const fields = [
    h("p", `This permanently deletes ${formatCount(instances, "instance")} of ${patient}.`),
    input("Reason", "reason", { required: true, maxlength: 500 }),
    checkbox("Delete them even if no archive has committed them", "force"),
  ];
  async function submit(values) {
    const deletions = await requestAll("storage/delete-study", { ...values, study, patient_id });
    return `Deleted ${formatCount(sumOf(deletions, "instances"), "instance")}.`;
  }
  return formDialog("Delete the study", fields, "Delete", submit, "danger");
}
