// Requests to the service, with its token.

const TIMEOUT_MS = 60_000;

// The service answered with an error. The message is its reason.
export class Refusal extends Error {
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

export const storedToken = () => sessionStorage.getItem("token");
export const storeToken = (token) => sessionStorage.setItem("token", token.trim());

function authorization() {
  const token = storedToken();
  if (!token) return {};
  if (/\p{Cc}/u.test(token)) throw new Refusal(401, "A token has no control characters.");
  // A header holds bytes, and the service compares them with its token in UTF-8.
  return { Authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}` };
}

// `query` is an object, or a list of [name, value] pairs.
export async function request(path, query = {}, { method = "GET", timeout = TIMEOUT_MS } = {}) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, {
    method,
    headers: authorization(),
    cache: "no-store",
    signal: AbortSignal.timeout(timeout),
  });
  if (response.ok) return response.json();
  const { detail } = await response.json().catch(() => ({}));
  const reason = typeof detail === "string" ? detail : `The service answered with status ${response.status}.`;
  throw new Refusal(response.status, reason);
}

export const reasonOf = (error) => (error instanceof Refusal ? error.message : "The service does not answer.");

// The answer to the last of a series of questions. A slow answer to an earlier one is dropped.
export class Query {
  result = null;
  error = null; // in words
  isPending = false;
  #count = 0;
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
  }

  // The earlier result stays until the new one has come.
  async ask(path, query, options) {
    const count = ++this.#count;
    this.isPending = true;
    const outcome = await request(path, query, options).then(
      (result) => ({ result, error: null }),
      (error) => ({ result: null, error: reasonOf(error) }),
    );
    if (count !== this.#count) return;
    Object.assign(this, outcome, { isPending: false });
    this.#onChange();
  }

  clear() {
    this.#count += 1;
    Object.assign(this, { result: null, error: null, isPending: false });
  }
}
