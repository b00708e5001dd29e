// Fetch JSON from the server. Replies are cached until the server has something newer.

const TOKEN_KEY = "roadcast token";
const TIMEOUT_MS = 30_000;
const MAX_CACHED = 30;
let cache = new Map();

export class RequestError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN_KEY, token.replace(/[^!-~]/g, ""));

export async function fetchJson(path, parameters = {}) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value != null));
  const headers = hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN_KEY)}` } : {};
  const reply = await fetch(`${path}?${query}`, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(() => null);
  const body = await reply?.json().catch(() => null);
  if (reply?.ok && body) return body;
  throw new RequestError(body ? reply.status : 0, body?.detail ?? "The server does not answer.");
}

export function fetchCached(path, parameters = {}) {
  const key = JSON.stringify([path, parameters]);
  if (!cache.has(key)) {
    if (cache.size >= MAX_CACHED) cache.delete(cache.keys().next().value);
    cache.set(key, fetchJson(path, parameters));
  }
  return cache.get(key);
}

export function clearCache() {
  cache = new Map();
}
