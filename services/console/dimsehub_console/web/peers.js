// The Peers page, and the page of one peer with its recent associations.
// In the API, the `title` of a peer is its AE title.

import { isAllowed, pageUrl, requestAll, requestOne } from "./api.js";
import {
  actionButton,
  button,
  checkbox,
  formDialog,
  infoDialog,
  input,
  textArea,
} from "./controls.js";
import {
  badge,
  errorMessage,
  h,
  heading,
  link,
  linkButton,
  muted,
  row,
  section,
  table,
  twoLines,
} from "./dom.js";
import { formatNumber, timestamp } from "./format.js";
import { liveRegion, refresh } from "./live.js";

const OAUTH_FIELDS = ["token_url", "client_id", "client_secret", "scope"];

const OTHER_CALLER_COLUMNS = {
  "AE title": (association) => peerLink(association.peer),
  Address: (association) => association.host,
  Outcome: outcomeCell,
  Time: (association) => timestamp(association.time),
  Actions: addAsPeerButton,
};

const ASSOCIATION_COLUMNS = {
  Time: (association) => timestamp(association.time),
  Direction: ({ is_incoming, called_ae, host }) =>
    twoLines(is_incoming ? `Incoming, to ${called_ae}` : "Outgoing", host),
  Outcome: outcomeCell,
  Requests: ({ requests }) => Object.entries(requests).map(requestCountLine),
  Contexts: ({ accepted, refused }) => [
    accepted > 0 && h("div.nowrap", `${accepted} accepted`),
    refused > 0 && h("div.nowrap", `${refused} refused`),
  ],
  Actions: ({ id, accepted, refused }) =>
    accepted + refused > 0 && button("Contexts", () => showContexts(id)),
};

/** Return the AE titles of the peers that the hub can call, with DIMSE or with DICOMweb. */
export async function peersWithAddress({ needsDimse = false } = {}) {
  const peers = await requestAll("console/peers");
  return peers
    .filter(({ settings, trouble }) => !trouble && (settings.port || (settings.url && !needsDimse)))
    .map((peer) => peer.title);
}

export function peersPage() {
  function render([peers, latestAssociations, statuses]) {
    function lastAssociationCell(peer) {
      const last = latestAssociations.find((association) => usesAeTitle(peer, association.peer));
      return last && twoLines(badge(last.outcome), timestamp(last.time));
    }
    const peerColumns = {
      "AE title": (peer) =>
        twoLines(peerLink(peer.title), !peer.is_editable && "in the settings file"),
      Address: (peer) => [addressOf(peer), peer.trouble && errorMessage(peer.trouble)],
      Options: optionBadges,
      Echo: (peer) => statusCell(peer, statuses),
      "Last association": lastAssociationCell,
      Actions: (peer) => row(peerButtons(peer)),
    };
    const isPeer = (aeTitle) => peers.some((peer) => usesAeTitle(peer, aeTitle));
    const ofOtherCallers = latestAssociations.filter(
      ({ is_incoming, peer }) => is_incoming && !isPeer(peer),
    );
    return [
      table(
        peers,
        peerColumns,
        "There are no peers yet. A peer is a modality, an archive, a RIS or a printer.",
      ),
      section(
        "Other callers",
        table(ofOtherCallers, OTHER_CALLER_COLUMNS, "No other AE title has called the hub."),
      ),
    ];
  }
  const addPeer = () => openPeerDialog({ settings: {} }, { isNew: true });
  return [
    heading("Peers", [
      isAllowed("storage/routes") && linkButton(pageUrl("routes"), "Routes"),
      actionButton("console/save-peer", "Add a peer", addPeer, "primary"),
    ]),
    liveRegion(
      () => loadPeersAndAssociations(),
      render,
      () => 5,
    ),
  ];
}

export function peerPage({ title: aeTitle = "" }) {
  function render([peers, associations, statuses]) {
    const peer = peers.find((candidate) => usesAeTitle(candidate, aeTitle));
    const history = section(
      "Recent associations",
      table(associations, ASSOCIATION_COLUMNS, "No association is on record."),
    );
    if (!peer) {
      return [
        heading(aeTitle, associations.length > 0 && addAsPeerButton(associations[0])),
        h("div.facts", "No peer has this AE title."),
        history,
      ];
    }
    const settingsTitle = peer.is_editable
      ? "Settings"
      : "Settings (edit them in the settings file)";
    return [
      heading(aeTitle, peerButtons(peer)),
      h("div.facts", addressOf(peer), optionBadges(peer)),
      peer.trouble && errorMessage(peer.trouble),
      statusCell(peer, statuses),
      history,
      section(settingsTitle, h("pre", JSON.stringify(peer.settings, null, 2))),
    ];
  }
  return liveRegion(
    () => loadPeersAndAssociations(aeTitle),
    render,
    () => 5,
  );
}

/** Without an AE title, the associations are the latest one of each caller. */
function loadPeersAndAssociations(aeTitle) {
  return Promise.all([
    requestAll("console/peers"),
    requestAll("console/past-associations", { peer: aeTitle }),
    // Peers must stay editable while the storage service is unavailable.
    requestAll("storage/peer-status").catch(() => []),
  ]);
}

function statusCell(peer, statuses) {
  const status = statuses.find(({ title }) => title === peer.title);
  if (!status) return "";
  const state = status.is_up ? badge("up", "good") : badge("down", "bad");
  return twoLines([state, muted(" since ", timestamp(status.since))], status.reason);
}

function usesAeTitle(peer, aeTitle) {
  return peer.title === aeTitle || (peer.settings.calls_as ?? []).includes(aeTitle);
}

function peerLink(aeTitle) {
  return link(pageUrl("peer", { title: aeTitle }), aeTitle);
}

function outcomeCell(association) {
  return twoLines(badge(association.outcome), association.reason);
}

/** Show an entry such as ["c_store_success", 3] as "3 C-STORE: success". */
function requestCountLine([key, count]) {
  const [, operation, outcome] = key.match(/(.*)_(.*)/);
  const operationName = operation.replaceAll("_", "-").toUpperCase();
  return h("div.nowrap", `${formatNumber(count)} ${operationName}: ${outcome}`);
}

function addressOf({ settings: { host, port, url } }) {
  return url || [host, port].filter(Boolean).join(":") || muted("no address");
}

function optionBadges({ forward, settings }) {
  return row(
    forward && badge("forwarding", "plain"),
    settings.commitment && badge("storage commitment", "plain"),
    settings.url && badge("DICOMweb", "plain"),
    settings.secure && badge("TLS", "plain"),
    settings.hours && badge(settings.hours, "plain"),
    settings.bandwidth && badge(settings.bandwidth, "plain"),
    settings.associations > 1 && badge(`${settings.associations} at once`, "plain"),
    settings.fallback && badge(`fallback: ${settings.fallback.to}`, "plain"),
  );
}

function peerButtons(peer) {
  return [
    peer.settings.port && actionButton("console/echo", "Echo", () => echo(peer)),
    peer.settings.url && actionButton("console/echo", "Test", () => echo(peer)),
    peer.is_editable &&
      actionButton("console/save-peer", "Edit", () => openPeerDialog(peer, { isNew: false })),
    peer.is_editable &&
      actionButton("console/remove-peer", "Remove", () => openRemoveDialog(peer), "danger"),
  ];
}

function addAsPeerButton(association) {
  const peer = { title: association.peer, settings: { host: association.host } };
  return actionButton("console/save-peer", "Add as a peer", () =>
    openPeerDialog(peer, { isNew: true }),
  );
}

async function echo({ title, settings }) {
  const { seconds } = await requestOne("console/echo", { title }).finally(refresh);
  const request = settings.url ? "a QIDO-RS search" : "the C-ECHO";
  return `${title} responded to ${request} in ${Math.round(seconds * 1000)} ms.`;
}

function openPeerDialog(peer, { isNew }) {
  const { hours, bandwidth, associations, fallback, ...settings } = peer.settings;
  const { host, port, commitment, secure, url, token, oauth, ...otherSettings } = settings;
  const { token_url, client_id, client_secret, scope, ...otherOauth } = oauth ?? {};
  if (Object.keys(otherOauth).length > 0) otherSettings.oauth = otherOauth;
  const hasOtherSettings = Object.keys(otherSettings).length > 0;
  const json = hasOtherSettings ? JSON.stringify(otherSettings, null, 2) : "";
  const portHint = "Leave it empty if the hub never calls this peer.";
  const jsonHint = 'Enter any setting of a peer, such as {"services": ["store", "worklist"]}';
  const fields = [
    input("AE title", "title", {
      value: peer.title,
      required: true,
      maxlength: 16,
      readonly: !isNew,
    }),
    h(
      "div.pair",
      input("Host", "host", { value: host }),
      input("Port", "port", { type: "number", value: port, min: 1, max: 65535, hint: portHint }),
    ),
    checkbox("Forward every new instance to it", "forward", peer.forward),
    checkbox("Request storage commitment from it", "commitment", commitment),
    checkbox("Use TLS", "secure", secure),
    webFields({ url, token, token_url, client_id, client_secret, scope }),
    deliveryFields({ hours, bandwidth, associations, fallback }),
    h(
      "details",
      { open: hasOtherSettings },
      h("summary", "More settings"),
      textArea("As JSON", "json", json, jsonHint),
    ),
  ];
  async function save({ title, forward, json, fallback_to, fallback_after, ...fieldValues }) {
    const settings = parseSettings(json);
    if (fallback_to) settings.fallback = { to: fallback_to, after: Number(fallback_after || 600) };
    for (const [name, value] of Object.entries({
      ...fieldValues,
      port: Number(fieldValues.port),
      associations: Number(fieldValues.associations),
    })) {
      if (!value) continue;
      if (OAUTH_FIELDS.includes(name)) settings.oauth = { ...settings.oauth, [name]: value };
      else settings[name] = value;
    }
    await requestOne("console/save-peer", { title, settings, forward, is_new: isNew });
    return `${title} is saved and in use.`;
  }
  return formDialog(isNew ? "Add a peer" : `Edit ${peer.title}`, fields, "Save", save);
}

function deliveryFields({ hours, bandwidth, associations, fallback }) {
  const number = { type: "number", min: 1 };
  return h(
    "details",
    { open: Boolean(hours || bandwidth || associations || fallback) },
    h("summary", "Hours, speed and fallback"),
    input("Sending hours", "hours", { value: hours, hint: "Such as Mon-Fri 19:00-07:00, Sat-Sun" }),
    h(
      "div.pair",
      input("Bandwidth", "bandwidth", { value: bandwidth, hint: "Such as 20 Mbit/s" }),
      input("Associations at once", "associations", { ...number, max: 16, value: associations }),
      input("Fallback peer", "fallback_to", { value: fallback?.to, maxlength: 16 }),
      input("Fall back after (seconds)", "fallback_after", {
        ...number,
        step: "any",
        value: fallback?.after,
        placeholder: 600,
      }),
    ),
  );
}

/** A saved secret comes as a placeholder, which keeps the secret when it is sent back. */
function webFields({ url, token, token_url, client_id, client_secret, scope }) {
  const secret = { type: "password", autocomplete: "new-password" };
  return h(
    "details",
    { open: Boolean(url) },
    h("summary", "DICOMweb"),
    input("URL", "url", {
      value: url,
      hint: "Such as https://pacs.example.org/dicom-web. Leave the host and the port empty.",
    }),
    input("Token", "token", { ...secret, value: token, hint: "Or fill in the OAuth client below." }),
    h(
      "div.pair",
      input("OAuth token URL", "token_url", { value: token_url }),
      input("Scope", "scope", { value: scope }),
      input("Client ID", "client_id", { value: client_id }),
      input("Client secret", "client_secret", { ...secret, value: client_secret }),
    ),
  );
}

function parseSettings(json) {
  let settings;
  try {
    settings = JSON.parse(json || "{}");
  } catch (error) {
    throw new Error(`The text under More settings is not valid JSON. ${error.message}`);
  }
  if (settings?.constructor !== Object) {
    throw new Error("The text under More settings must be a JSON object. Put it between { and }.");
  }
  return settings;
}

function openRemoveDialog({ title }) {
  const warning = h(
    "p",
    `The hub will no longer call ${title}, and will treat it as an unknown caller.`,
  );
  async function remove() {
    await requestOne("console/remove-peer", { title });
    return `${title} has been removed.`;
  }
  return formDialog(`Remove ${title}`, warning, "Remove", remove, "danger");
}

async function showContexts(id) {
  const association = await requestOne("console/explain-association", { id });
  const contexts = association?.contexts ?? [];
  const refusedFirst = contexts.toSorted((a, b) => Boolean(a.accepted) - Boolean(b.accepted));
  const columns = {
    "SOP class": (context) => context.sop_class,
    "Proposed transfer syntaxes": (context) => context.proposed.map((syntax) => h("div", syntax)),
    Result: ({ accepted, reason }) =>
      twoLines(badge(accepted ? "accepted" : "refused"), accepted ?? reason),
  };
  infoDialog(
    "Presentation contexts",
    table(refusedFirst, columns, "The presentation contexts are no longer on record."),
  );
}
