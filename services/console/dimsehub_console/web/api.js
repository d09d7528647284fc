// The client of the HTTP API, and the URLs of pages.
// All URLs are relative, so that a reverse proxy can serve the console under any path.

// Another site cannot set this header, so it protects the session against request forgery.
const PAGE_HEADER = { "Dimsehub-Page": "1" };

/** The response of `console/session`. main.js fills it in before it shows a page. */
export const session = { routes: [] };

/** An error response of the hub. `status` is its HTTP status. */
export class ApiError extends Error {
  constructor({ error, status }) {
    super(error);
    this.status = status;
  }
}

/** Return whether the user's role may call the API route, such as "storage/send". */
export const isAllowed = (route) => session.routes.includes(route);

export async function post(path, body, headers = {}) {
  let response;
  try {
    response = await fetch(path, { method: "POST", body, headers: { ...PAGE_HEADER, ...headers } });
  } catch {
    throw new Error("The hub does not respond. Check that it is running.");
  }
  if (response.ok) return response;
  const { status } = response;
  if (status === 401 && session.name) location.reload(); // the session has ended
  const fallback = { error: `The hub responded with HTTP status ${status}.`, status };
  throw new ApiError(await response.json().catch(() => fallback));
}

/** Yield each response of a call as it arrives. For an upload, `request` is the file. */
export async function* streamResponses(route, request = {}) {
  const body = request instanceof Blob ? request : JSON.stringify(request);
  const httpResponse = await post(`api/v1/${route}`, body);
  const reader = httpResponse.body.pipeThrough(new TextDecoderStream()).getReader();
  let incompleteLine = "";
  while (true) {
    const { done, value } = await reader.read().catch(() => {
      throw new Error("The hub's response was interrupted. Try again.");
    });
    if (done) return;
    const lines = value.split("\n");
    lines[0] = incompleteLine + lines[0];
    incompleteLine = lines.pop();
    for (const line of lines) {
      const response = JSON.parse(line);
      if (response.error) throw new ApiError(response);
      yield response;
    }
  }
}

/** Return all responses of a call. */
export async function requestAll(route, request) {
  const responses = [];
  for await (const response of streamResponses(route, request)) responses.push(response);
  return responses;
}

/** Return the only or the last response of a call, or undefined if it has none. */
export async function requestOne(route, request) {
  return (await requestAll(route, request)).at(-1);
}

/** Return the object without its empty values, so that a request omits empty form fields. */
export function withoutEmpty(values) {
  const entries = Object.entries(values).filter(([, value]) => value !== "" && value != null);
  return Object.fromEntries(entries);
}

/** Return the URL at which a GET downloads the file that a call returns. */
export function fileUrl(route, request) {
  return `api/v1/${route}?${new URLSearchParams(withoutEmpty(request))}`;
}

/** Return the URL of a page. An empty parameter is kept, and a missing one is omitted. */
export function pageUrl(name, parameters = {}) {
  const entries = Object.entries(parameters).filter(([, value]) => value != null);
  const query = String(new URLSearchParams(entries));
  return query ? `#/${name}?${query}` : `#/${name}`;
}

/**
 * Return the URL of an exam's page. It includes the Patient ID, since patients may share a
 * Study Instance UID. An empty ID selects the patient who has no ID.
 */
export const examUrl = ({ study, patient_id }) => pageUrl("exam", { study, patient_id });
