// Asking the server. Replies are kept until it has something newer.

const TOKEN = "roadcast token";
const PATIENCE_MS = 30_000;
const MOST_KEPT = 30;
let kept = new Map();

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN, token.replace(/[^!-~]/g, ""));

export async function ask(path, parameters = {}) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value != null));
  const headers = hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {};
  const reply = await fetch(`${path}?${query}`, { headers, signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => null);
  const body = await reply?.json().catch(() => null);
  if (reply?.ok && body) return body;
  throw new Refusal(body ? reply.status : 0, body?.detail ?? "The server does not answer.");
}

export function get(path, parameters = {}) {
  const key = JSON.stringify([path, parameters]);
  if (!kept.has(key)) {
    if (kept.size >= MOST_KEPT) kept.delete(kept.keys().next().value);
    kept.set(key, ask(path, parameters));
  }
  return kept.get(key);
}

export function forget() {
  kept = new Map();
}
