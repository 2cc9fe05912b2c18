import { isObject } from '../../checks.js';
import { processWide } from '../../process-wide.js';

/** Node's codes, and the last two Bun's. */
const NO_CONNECTION =
  /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|UND_ERR_CONNECT_TIMEOUT|ConnectionRefused|FailedToOpenSocket)$/;
/** Node's words for a TLS handshake that was cut, and Deno's for any failure to connect. */
const NO_CONNECTION_SAID =
  /disconnected before secure TLS connection|^error sending request.* client error \(Connect\)/;

/** The errors with which undici has been heard to fail to connect. A reset in a handshake looks like any other. */
export const connectErrors = /* @__PURE__ */ processWide('connectErrors', () => new WeakSet<object>());

function isOfConnecting(cause: Record<string, unknown>): boolean {
  const { code, syscall, message } = cause;
  return (
    NO_CONNECTION.test(String(code)) ||
    syscall === 'connect' ||
    NO_CONNECTION_SAID.test(String(message)) ||
    connectErrors.has(cause)
  );
}

/** The error and its causes. */
export function causesOf(error: unknown): Record<string, unknown>[] {
  const causes = [];
  for (let cause = error; isObject(cause) && causes.length < 5; cause = cause.cause) causes.push(cause);
  return causes;
}

/** Whether the error is of a connection that was never made, and shows no other address than `url`. */
export function failedToConnect(error: unknown, url: URL | undefined): boolean {
  const cause = causesOf(error).findLast(isOfConnecting);
  if (!cause || !url) return cause !== undefined;
  const ownPort = Number(url.port || (url.protocol === 'https:' ? 443 : 80));
  // node-fetch names the URL in its message alone.
  const { port = ownPort, hostname = url.hostname } = cause;
  const named = /^request to (\S+) failed/.exec(String(cause.message))?.[1] ?? url.href;
  return Number(port) === ownPort && hostname === url.hostname && named === url.href;
}

const BROKEN_CODES =
  /^(ECONN|ETIMEDOUT|EPIPE|ENOTFOUND|EAI_AGAIN|E(HOST|NET)UNREACH|ERR_HTTP2_(STREAM_(ERROR|CANCEL)|SESSION_ERROR|GOAWAY)|UND_ERR_(SOCKET|INFO|.*TIMEOUT)|ERR_NETWORK|Connection(Refused|Closed)|FailedToOpenSocket)/;
const BROKEN_KINDS = /^(TimeoutError|(API|Stripe)Connection\w*Error|FetchError)$/;
/** What `fetch` says in Node, Chromium, Firefox, Safari, React Native and Deno. */
const FETCH_FAILURES =
  /^(fetch failed|terminated|Failed to fetch|NetworkError when|Load failed|Network request (failed|timed out)|error sending request)/;

/** What no retry mends, by code: a certificate or protocol that is not accepted, or a request that the client turns down. */
const PAST_MENDING_CODES =
  /CERT|UNABLE_TO_VERIFY|^ERR_TLS_|WRONG_VERSION_NUMBER|^ERR_INVALID_|TOO_MANY_REDIRECTS|^UND_ERR_(INVALID_ARG|NOT_SUPPORTED|REQ_CONTENT_LENGTH_MISMATCH)/;
/** What no retry mends, by message, where Node's or Deno's `fetch` gives no code. */
const PAST_MENDING_SAID =
  /^(bad port|unknown scheme|redirect count exceeded|unexpected redirect|integrity mismatch)$|invalid peer certificate/;

/** Whether an error is a timeout or a broken connection, whether it plainly comes from an HTTP client, and whether it only looks like one. */
export function findBreak(error: unknown): { isBroken: boolean; isOfFetch: boolean; isPastMending: boolean } {
  const layers = causesOf((isObject(error) && error.lastError) || error);
  const isOfFetch = layers.some(
    ({ name, type, message, constructor: kind }) =>
      [name, type, (kind as { name?: string } | undefined)?.name].some((each) => BROKEN_KINDS.test(String(each))) ||
      (name === 'TypeError' && FETCH_FAILURES.test(String(message))),
  );
  const hasCode = layers.some(({ code }) => BROKEN_CODES.test(String(code)));
  // Bun's errors have the URL as their `path`.
  const isOfBun = hasCode && layers.some(({ path }) => /^https?:/.test(String(path)));
  const isPastMending = layers.some(
    ({ code, message }) => PAST_MENDING_CODES.test(String(code)) || PAST_MENDING_SAID.test(String(message)),
  );
  return { isOfFetch: isOfFetch || isOfBun, isBroken: (isOfFetch || hasCode) && !isPastMending, isPastMending };
}

/** The innermost code of the error, such as `ECONNRESET`. */
export function codeOf(error: unknown): string | undefined {
  return causesOf(error).findLast(({ code }) => /^[A-Z][A-Z0-9_]{2,40}$/.test(String(code)))?.code as
    | string
    | undefined;
}
