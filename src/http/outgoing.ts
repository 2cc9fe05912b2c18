import { isObject } from '../checks.js';

const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE', 'PUT', 'DELETE', 'QUERY']);

/** `fetch` takes its copy of a body when it is called, so a caller may change the original while the request waits. */
function snapshot(body: BodyInit): BodyInit {
  if (body instanceof URLSearchParams) return new URLSearchParams(body);
  if (body instanceof ArrayBuffer) return body.slice(0);
  if (ArrayBuffer.isView(body)) return new Uint8Array(body.buffer, body.byteOffset, body.byteLength).slice();
  if (!(body instanceof FormData)) return body;
  const form = new FormData();
  for (const [name, value] of body) form.append(name, value);
  return form;
}

/** The platform's own messages quote the URL or header, credentials and all. */
function discreetly<T>(make: () => T, message: string): T {
  try {
    return make();
  } catch {
    throw new TypeError(message);
  }
}

/** A call's arguments, kept so that they can be sent later and more than once. */
export class Outgoing {
  readonly url: URL;
  readonly method: string;
  readonly signal: AbortSignal | undefined;
  /** False for a stream, which is used up by the first attempt. */
  readonly canResend: boolean;
  /** Whether applying it twice does no harm. */
  readonly isIdempotent: boolean;
  readonly init: RequestInit;
  readonly #request: Request | undefined;

  constructor(input: RequestInfo | URL, init: RequestInit | null | undefined) {
    const request = isObject(input) && 'url' in input ? (input as Request) : undefined;
    const href = request?.url ?? String(input);
    this.url = discreetly(() => new URL(href, globalThis.location?.href), 'The request has no valid URL');
    if (this.url.username || this.url.password) {
      throw new TypeError('The request has credentials in its URL: send them in an Authorization header');
    }
    const { headers, body, method = request?.method ?? 'GET', signal = request?.signal } = init ?? {};
    this.method = method.toUpperCase();
    this.signal = signal ?? undefined;
    this.canResend = !(isObject(body) && ('getReader' in body || Symbol.asyncIterator in body));
    const sentHeaders = discreetly(() => new Headers(headers ?? request?.headers), 'The request has an invalid header');
    this.isIdempotent = IDEMPOTENT.has(this.method) || sentHeaders.has('idempotency-key');
    this.init = { ...init, signal: null };
    if (headers) this.init.headers = sentHeaders;
    if (body) this.init.body = snapshot(body);
    if (body != null && (this.method === 'GET' || this.method === 'HEAD')) {
      throw new TypeError(`A ${this.method} request cannot have a body`);
    }
    // Takes over the body, as `fetch` does. Each attempt sends a clone.
    this.#request = request?.body && body == null ? new Request(request, { signal: null }) : request;
  }

  send(fetch: typeof globalThis.fetch, signal: AbortSignal): Promise<Response> {
    return fetch(this.#input(), { ...this.init, signal });
  }

  /** A copy for a user's function to read. A stream is left out, since reading would use it up. */
  toRequest(): Request {
    return new Request(this.#input(), this.canResend ? this.init : { ...this.init, body: null });
  }

  #input(): Request | string {
    return this.#request?.body && this.init.body == null ? this.#request.clone() : (this.#request ?? this.url.href);
  }
}
