// The Routes page, which lists the routes and tests a file or a study against them.

import { post, requestAll, requestOne } from "./api.js";
import { actionButton, formDialog, infoDialog, input } from "./controls.js";
import { badge, h, heading, muted, table, twoLines } from "./dom.js";
import { formatCount, formatNumber } from "./format.js";
import { liveRegion } from "./live.js";

const ROUTE_COLUMNS = {
  Route: ({ number, name }) => twoLines(`routes.${number}`, name),
  To: (route) => route.to.join(", "),
};

export function routesPage() {
  const columns = {
    ...ROUTE_COLUMNS,
    Conditions: ({ conditions }) =>
      conditions.length
        ? conditions.map((condition) => h("div", condition))
        : muted("It matches every instance."),
  };
  return [
    heading("Routes", actionButton("storage/test-routes-file", "Test a file", testFile, "primary")),
    liveRegion(
      () => requestAll("storage/routes"),
      (routes) => table(routes, columns, "There are no routes. Add them to the settings file."),
      () => 15,
    ),
  ];
}

export async function testStudyRoutes({ study, patient_id }) {
  showResult(await requestOne("storage/test-routes", { study, patient_id }));
}

async function testFile() {
  const fields = [
    input("DICOM file", "files", { type: "file", required: true }),
    input("Calling AE title", "calling_ae", { maxlength: 16, hint: "The sender to assume." }),
  ];
  async function submit({ files, calling_ae }) {
    const headers = { "Dimsehub-Question": JSON.stringify({ calling_ae: calling_ae || null }) };
    const response = await post("api/v1/storage/test-routes-file", files[0], headers);
    return response.json();
  }
  const result = await formDialog("Test a file against the routes", fields, "Test", submit);
  if (result) showResult(result);
}

function showResult({ instances, routes, destinations }) {
  const share = (number) =>
    instances > 1 ? ` (${formatNumber(number)} of ${formatCount(instances, "instance")})` : "";
  const lines = (counts, describe) =>
    Object.entries(counts).map(([key, number]) => h("div", describe(key), muted(share(number))));
  const columns = {
    ...ROUTE_COLUMNS,
    Result: ({ matched }) =>
      matched ? [badge("matches", "good"), muted(share(matched))] : badge("no match", "plain"),
    Reasons: ({ reasons, returned }) => [
      lines(reasons, (reason) => reason),
      lines(returned, (peer) => `${peer} is the sender, so it gets no copy.`),
    ],
  };
  const peers = Object.entries(destinations).map(([peer, number]) => peer + share(number));
  const summary = peers.length ? `to ${peers.join(", ")}` : "nothing";
  infoDialog(
    "Route test",
    h("p", `With the current routes, the hub would forward ${summary}. This test sent nothing.`),
    table(routes, columns, "There are no routes."),
  );
}
