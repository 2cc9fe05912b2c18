import { isObject } from '../../checks.js';
import { baseUrl, isRequest } from '../../platform.js';
import { isIdempotent } from '../reading/methods.js';
import { isNodeStream, isOneShot, keepWith } from '../reading/streams.js';
import { accountOf } from '../subject.js';

/** The members of `RequestInit`, and those that runtimes add. `fetch` reads them wherever they are, as in a class's getters. */
const MEMBERS =
  'method headers body referrer referrerPolicy mode credentials cache redirect integrity keepalive signal duplex priority window dispatcher agent compress follow size cf client proxy tls unix next'.split(
    ' ',
  );

/** The members of a request's options that runtimes take as an object of settings. */
const SETTINGS = ['cf', 'next', 'proxy', 'tls'];

/** By its tag, since the value may be from another realm, or of another library's class. */
const isA = (value: unknown, tag: string): boolean => Object.prototype.toString.call(value) === `[object ${tag}]`;

/** `fetch` takes its copy of a body when it is called, so a caller may change the original while the request waits. */
function copyBody(body: BodyInit): BodyInit {
  if (isA(body, 'ArrayBuffer')) return (body as ArrayBuffer).slice(0);
  if (ArrayBuffer.isView(body)) return new Uint8Array(body.buffer, body.byteOffset, body.byteLength).slice();
  // React Native's forms cannot be read.
  const isForm = (isA(body, 'FormData') || isA(body, 'URLSearchParams')) && Symbol.iterator in Object(body);
  if (!isForm) return body;
  const form = new (body.constructor as typeof FormData)();
  for (const [name, value] of body as FormData) form.append(name, value);
  return form;
}

/** In the shape that they were given in, which a wrapper around `fetch` may count on. */
function copyHeaders(headers: HeadersInit): HeadersInit {
  if (headers instanceof Headers) return new Headers(headers);
  const copyPair = ([...pair]: Iterable<unknown>) => pair.map((part) => (Array.isArray(part) ? [...part] : part));
  if (Symbol.iterator in headers) return Array.from(headers, copyPair) as [string, string][];
  return Object.fromEntries(Object.entries(headers).map(copyPair));
}

function copyInit(init: object | null | undefined): RequestInit {
  const given = (init ?? {}) as Record<string, unknown>;
  const copy: Record<string, unknown> = { ...given };
  for (const name of MEMBERS) if (given[name] !== undefined) copy[name] = given[name];
  for (const name of SETTINGS)
    if (Object(given[name]).constructor === Object && given[name]) copy[name] = { ...given[name] };
  return copy;
}

/** The platform's own messages quote the URL or header, credentials and all. */
function discreetly<T>(make: () => T, message: string): T {
  try {
    return make();
  } catch {
    throw new TypeError(message);
  }
}

/**
 * A call's arguments, kept so that they can be sent later and more than once. A `Request` is always passed on itself:
 * a copy would lose its dispatcher, and the global class cannot copy another library's.
 */
export class Outgoing {
  readonly url: URL;
  readonly method: string;
  /** From the standard option of that name. */
  readonly priority: number;
  readonly signal: AbortSignal | undefined;
  /** Whether the signal was given beside the request, and is not just the one that every `Request` has. */
  readonly hasGivenSignal: boolean;
  /** False for a stream, which is used up by the first attempt. */
  readonly canResend: boolean;
  readonly hasIdempotencyKey: boolean;
  readonly isIdempotent: boolean;
  readonly followsRedirects: boolean;
  readonly #input: Request | string;
  readonly #init: RequestInit;
  readonly #headers: Headers;
  /** A clone of a `Request` with a body, from which later attempts take that body. */
  readonly #spare: Request | undefined;
  #bytes: Promise<ArrayBuffer> | undefined;
  #isReusable = false;
  #wasSent = false;

  constructor(input: RequestInfo | URL, given: RequestInit | null | undefined) {
    const request = isObject(input) && 'url' in input ? (input as Request) : undefined;
    this.url = discreetly(() => new URL(request?.url ?? String(input), baseUrl()), 'The request has no valid URL');
    if (this.url.username || this.url.password) {
      throw new TypeError('The request has credentials in its URL: send them in an Authorization header');
    }
    this.#input = request ?? this.url.href;
    const init = copyInit(given);
    const { headers, body, method = request?.method ?? 'GET', signal = request?.signal } = init;
    this.method = String(method).toUpperCase();
    this.priority = init.priority === 'high' ? 1 : init.priority === 'low' ? -1 : 0;
    this.signal = signal ?? undefined;
    this.hasGivenSignal = init.signal != null;
    // node-fetch takes an empty body for none.
    const source = body == null || (body === '' && isNodeStream(request?.body)) ? request?.body : undefined;
    // Nothing can clone a stream of the old kind, such as the form-data package makes.
    this.canResend = isNodeStream(source) ? Symbol.asyncIterator in source : !isOneShot(body);
    if (body != null && (this.method === 'GET' || this.method === 'HEAD')) {
      throw new TypeError(`A ${this.method} request cannot have a body`);
    }
    // Any init, even with only our signal, would reset these two.
    if (request && Object.values(init).every((value) => value === undefined)) {
      const { referrer, referrerPolicy } = request;
      if (referrer !== undefined) init.referrer = referrer;
      if (referrerPolicy) init.referrerPolicy = referrerPolicy;
    }
    this.#headers = discreetly(() => {
      if (headers) init.headers = copyHeaders(headers);
      return new Headers(init.headers ?? request?.headers);
    }, 'The request has an invalid header');
    this.hasIdempotencyKey = Boolean(this.#headers.get('idempotency-key'));
    this.isIdempotent = this.hasIdempotencyKey || isIdempotent(this.method);
    this.followsRedirects = (init.redirect ?? request?.redirect ?? 'follow') === 'follow';
    if (body) init.body = copyBody(body);
    this.#init = init;
    if (!request || !source || !this.canResend) return;
    this.#spare = request.clone();
    // node-fetch splits only a body that is used up by sending. Any other it can send again by itself.
    this.#isReusable = isNodeStream(source) && request.body === source;
    // Some Node versions cancel the original's body when its clone is collected.
    keepWith(request, this.#spare);
    // An unread clone of a Node stream would stall the original.
    if (isNodeStream(request.body)) this.#read().catch(() => {});
  }

  /** A digest of its credential. */
  get account(): string {
    return accountOf(this.#headers);
  }

  /** As it was given. That of a `Request` is a stream. */
  get body(): unknown {
    return this.#init.body ?? this.#spare?.body;
  }

  async send(fetch: typeof globalThis.fetch, signal: AbortSignal | undefined): Promise<Response> {
    const isUsed = this.#wasSent || (this.#input as Request).bodyUsed;
    const body = this.#spare && isUsed && !this.#isReusable && { body: await this.#bodyAgain() };
    this.#wasSent = true;
    return fetch(this.#input, { ...this.#initAsCalled(), ...body, ...(signal && { signal }) });
  }

  /** A copy for a user's function to read. A stream is left out, since reading would use it up. */
  toRequest(): Request {
    const source = this.#spare ?? this.#input;
    const init = { ...this.#initAsCalled(), signal: null, body: this.canResend ? this.#init.body : null };
    if (isRequest(source) && !this.#spare) return new Request(source, init);
    const pull = async (stream: ReadableStreamDefaultController): Promise<void> => {
      stream.enqueue(new Uint8Array(await this.#read()).slice());
      stream.close();
    };
    const body = this.#spare ? new ReadableStream({ pull }, { highWaterMark: 0 }) : init.body;
    const parts = { method: this.method, headers: this.#headers, body, duplex: 'half' };
    if (!isRequest(source)) return new Request(this.url, parts);
    // A request with a stream for its body can have neither of these, so the copy only shows them.
    const { keepalive = source.keepalive, mode = source.mode } = init;
    const copy = new Request(source, {
      ...init,
      ...parts,
      keepalive: false,
      ...(mode === 'no-cors' && { mode: 'cors' }),
    });
    return Object.defineProperties(copy, { keepalive: { value: keepalive }, mode: { value: mode } });
  }

  /** The caller may have changed its `Request` since the call, and so may the `fetch` underneath in an earlier attempt. */
  #initAsCalled(): RequestInit {
    const { headers } = this.#init;
    if (headers) return { ...this.#init, headers: copyHeaders(headers) };
    const textOf = (each: HeadersInit): string => JSON.stringify([...new Headers(each)]);
    const isChanged = typeof this.#input === 'object' && textOf(this.#input.headers) !== textOf(this.#headers);
    return isChanged ? { ...this.#init, headers: [...this.#headers] } : this.#init;
  }

  /** A `Blob`, since Node's `fetch` uses bytes up, and then cannot send them on after a redirect. */
  async #bodyAgain(): Promise<BodyInit> {
    const bytes = await this.#read();
    return isNodeStream(this.#spare?.body) ? bytes : new Blob([bytes]);
  }

  #read(): Promise<ArrayBuffer> {
    const spare = this.#spare as Request;
    this.#bytes ??=
      typeof spare.arrayBuffer === 'function' ? spare.arrayBuffer() : new Response(spare.body).arrayBuffer();
    return this.#bytes;
  }
}
