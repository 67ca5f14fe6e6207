// Calls the admin API. The token lives only as long as this tab.

const TOKEN_KEY = "firstlight-token";
const POLL_MS = 2000;

export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY),
  set: (value) => sessionStorage.setItem(TOKEN_KEY, value),
  clear: () => sessionStorage.removeItem(TOKEN_KEY),
};

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

// JSON.parse would round a long integer in a record.
const keepDigits = (_, value, context) =>
  Number.isInteger(value) && !Number.isSafeInteger(value) && context ? JSON.rawJSON(context.source) : value;

/** Each of `segments` stays one segment of the path. With a body, it is a POST. */
export async function call(segments, { query = {}, body, signal } = {}) {
  const url = new URL(`../admin/v1/${segments.map(encodeURIComponent).join("/")}`, location.href);
  url.search = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  const headers = { authorization: `Bearer ${token.get()}` };
  const request = body ? { method: "POST", body: JSON.stringify(body) } : {};
  let response;
  try {
    response = await fetch(url, { ...request, headers, signal });
  } catch (error) {
    throw signal?.aborted ? error : new ApiError(0, "The server does not answer.");
  }
  const text = await response.text();
  const isJson = response.headers.get("content-type")?.includes("json");
  const reply = isJson ? JSON.parse(text, keepDigits) : {};
  if (!response.ok) {
    throw new ApiError(response.status, reply.message ?? `The server answered ${response.status}.`);
  }
  return reply;
}

/** Runs `refresh` now, and again while the tab is shown, until `signal` aborts. */
export async function live(signal, refresh) {
  for (let isFirst = true; !signal.aborted; isFirst = false) {
    if (isFirst || !document.hidden) {
      const error = await refresh().then(() => null, (error) => error);
      if (signal.aborted) return;
      dispatchEvent(new CustomEvent("firstlight:refreshed", { detail: error }));
    }
    await new Promise((wake) => setTimeout(wake, POLL_MS));
  }
}
