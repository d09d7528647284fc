// The HTTP API. Addresses are relative, so that a proxy may put the console under any path.

const OUR_PAGE = { "Dimsehub-Page": "1" };

export const session = { routes: [] };

export class Refusal extends Error {
  constructor({ error, status }) {
    super(error);
    this.status = status;
  }
}

export const may = (route) => session.routes.includes(route);

export async function post(path, body, headers = {}) {
  const response = await fetch(path, { method: "POST", body, headers: { ...OUR_PAGE, ...headers } })
    .catch(() => Promise.reject(new Error("The hub does not answer. Is it running?")));
  if (response.ok) return response;
  if (response.status === 401 && session.name) location.reload();
  const unexplained = { error: `The hub answered ${response.status}.`, status: response.status };
  throw new Refusal(await response.json().catch(() => unexplained));
}

/** Each answer as it comes. The question may be a file, for a call that takes one. */
export async function* answers(route, question = {}) {
  const body = question instanceof Blob ? question : JSON.stringify(question);
  const response = await post(`api/v1/${route}`, body);
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  const cutOff = () => Promise.reject(new Error("The hub's answer was cut off. Try again."));
  for (let rest = "", piece; !(piece = await reader.read().catch(cutOff)).done; ) {
    const lines = piece.value.split("\n");
    lines[0] = rest + lines[0];
    rest = lines.pop();
    for (const answer of lines.map((line) => JSON.parse(line))) {
      if (answer.error) throw new Refusal(answer);
      yield answer;
    }
  }
}

export async function ask(route, question) {
  const found = [];
  for await (const answer of answers(route, question)) found.push(answer);
  return found;
}

export const askOne = async (route, question) => (await ask(route, question)).at(-1);

/** What a form has left empty is not part of a question. */
export const given = (values) =>
  Object.fromEntries(Object.entries(values).filter(([, value]) => value !== "" && value != null));

export const fileOf = (route, question) => `api/v1/${route}?${new URLSearchParams(given(question))}`;

/** One patient's study, since patients may share a UID. An empty ID is that of a patient who has none. */
export const examPage = ({ study, patient_id }) => pageOf("exam", { study, patient_id });

export function pageOf(name, values = {}) {
  const query = String(new URLSearchParams(Object.entries(values).filter(([, value]) => value != null)));
  return `#/${name}${query && "?"}${query}`;
}
