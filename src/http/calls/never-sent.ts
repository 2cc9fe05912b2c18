import { isObject } from '../../checks.js';

const NO_CONNECTION = ['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN', 'UND_ERR_CONNECT_TIMEOUT'];
const RESPONSES = 'undici:request:headers';

interface Channels {
  subscribe(name: string, listener: unknown): void;
  unsubscribe(name: string, listener: unknown): void;
}

// Not an import, so that bundlers for browsers see nothing to resolve.
const channels = (
  globalThis as { process?: { getBuiltinModule?(name: string): Channels } }
).process?.getBuiltinModule?.('node:diagnostics_channel');

let watchers = 0;
/** How often each origin has redirected a write since the watching began. */
const redirects = new Map<string, number>();

function onResponse({
  request,
  response,
}: Record<string, { origin?: unknown; method?: string; statusCode: number }>): void {
  if (response.statusCode < 300 || response.statusCode >= 400 || request.method === 'GET') return;
  const origin = String(request.origin).replace(/\/$/, '');
  redirects.set(origin, (redirects.get(origin) ?? 0) + 1);
}

/**
 * Node's `fetch` fails with the same error whether it could not connect at first or after a redirect. This listens to
 * it meanwhile. The returned function stops that, and tells whether a write to the origin (or any) was redirected.
 * It gives nothing where it cannot listen.
 */
export function watchRedirects(origin: string | undefined): () => boolean | undefined {
  const count = (): number =>
    origin === undefined ? [...redirects.values()].reduce((a, b) => a + b, 0) : (redirects.get(origin) ?? 0);
  if (watchers++ === 0) channels?.subscribe(RESPONSES, onResponse);
  const before = count();
  return () => {
    const wasRedirected = count() > before;
    if (--watchers === 0) {
      channels?.unsubscribe(RESPONSES, onResponse);
      redirects.clear();
    }
    return channels && wasRedirected;
  };
}

/** The error and its causes. */
export function causesOf(error: unknown): Record<string, unknown>[] {
  const causes = [];
  for (let cause = error; isObject(cause) && causes.length < 5; cause = cause.cause) causes.push(cause);
  return causes;
}

/** Whether the error is of a connection that was never made, and shows no other address than `url`. */
export function failedToConnect(error: unknown, url: URL | undefined): boolean {
  const cause = causesOf(error).findLast(({ code }) => NO_CONNECTION.includes(code as string));
  if (!cause || !url) return cause !== undefined;
  const ownPort = Number(url.port || (url.protocol === 'https:' ? 443 : 80));
  // node-fetch names the URL in its message alone.
  const { port = ownPort, hostname = url.hostname } = cause;
  const named = /^request to (\S+) failed/.exec(String(cause.message))?.[1] ?? url.href;
  return Number(port) === ownPort && hostname === url.hostname && named === url.href;
}
