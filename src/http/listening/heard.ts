// What Node's diagnostics channels tell of a request, reduced to what may be kept: no body, query or credentials.

import { type Fields, readHeaders } from '../reading/fields.js';
import { isWrite } from '../reading/methods.js';
import { readRateLimit } from '../reading/parse-rate-limit.js';
import { isOneShot } from '../reading/streams.js';
import { SIDE_REQUESTS } from '../reading/vendors.js';
import { judge, type Verdict } from '../reading/verdict.js';

/** How far up the stack an `Agent` may be, past its clients and their interceptors. */
const FRAMES_TO_AGENT = 20;
/** Response headers that may hold a credential or a URL's query. */
const PRIVATE_HEADERS = ['set-cookie', 'location', 'content-location', 'link'];

/** One request that was really sent. */
export interface Heard {
  readonly method: string;
  readonly origin: string;
  readonly path: string;
  /** The server may change something for it. */
  readonly isWrite: boolean;
  /** Whether it looks like telemetry or a request for a token: `anywhere`, or only `elsewhere` than at the API. */
  readonly side: 'anywhere' | 'elsewhere' | undefined;
  /** The request's body had no length, so it came from a stream. */
  readonly isStreamed: boolean;
  /** Whether it has an `Idempotency-Key`, whose value is not kept. */
  readonly hasIdempotencyKey: boolean;
  status?: number;
  headers?: Fields;
  answeredAt?: number;
  /** The request failed, and then another to its route left whose sender is in doubt. */
  mayBeResent?: boolean;
  /** The code of the error that broke it. */
  errorCode?: string;
  /** No connection was made for it. */
  wasNeverSent?: boolean;
}

/** A request of undici, which is Node's `fetch`. */
export interface UndiciRequest {
  method: string;
  origin: unknown;
  path: string;
  /** Names and values in turn or, before undici 6, one text. */
  headers?: unknown;
  body: unknown;
  contentLength: number | null;
  contentType: string | null;
}

/** A `ClientRequest` of node:http. */
export interface NodeRequest {
  method: string;
  protocol: string;
  host: string;
  path: string;
  chunkedEncoding: boolean;
  reusedSocket: boolean;
  socket?: { connecting?: boolean } | null;
  getHeader(name: string): unknown;
  once(event: symbol, listener: (error: unknown) => void): void;
}

function sideOf(method: string, origin: string, path: string, contentType: unknown): Heard['side'] {
  const line = `${method} ${origin}${path} ${contentType}`;
  return SIDE_REQUESTS.find(({ finds }) => finds.test(line))?.where;
}

function describe(
  method: string,
  origin: string,
  target: string,
  contentType: unknown,
): Omit<Heard, 'isStreamed' | 'hasIdempotencyKey'> {
  // A request to a proxy has a whole URL for its target.
  const path = target.replace(/^\w+:\/\/[^/]*/, '').split('?')[0];
  const side = sideOf(method, origin, path, contentType);
  return { method, origin, path, isWrite: isWrite(method), side };
}

export function fromUndici({ method, origin, path, headers, body, contentLength, contentType }: UndiciRequest): Heard {
  const isStreamed = contentLength === null && isOneShot(body) && !('entries' in Object(body));
  const hasIdempotencyKey = [headers].flat().some((name) => /^idempotency-key(:|$)/im.test(String(name)));
  return { ...describe(method, String(origin).replace(/\/$/, ''), path, contentType), isStreamed, hasIdempotencyKey };
}

/** `tick` is Node's record of the callback that runs now. */
export function fromNode(request: NodeRequest, tick: { args?: unknown[] }): Heard {
  const { method, protocol, host, path, chunkedEncoding, reusedSocket, socket } = request;
  // A body that is complete on the tick in which a waiting socket is handed over was written in one go, not piped.
  const isWrittenAtOnce = tick.args?.[0] === request && (reusedSocket || socket?.connecting === true);
  const origin = `${protocol}//${request.getHeader('host') ?? host}`;
  return {
    ...describe(method, origin, path, request.getHeader('content-type')),
    isStreamed: chunkedEncoding && !isWrittenAtOnce,
    hasIdempotencyKey: request.getHeader('idempotency-key') !== undefined,
  };
}

/** `raw` has names and values in turn, as text or bytes. Over HTTP/2, undici gives an object. */
export function responseHeaders(raw: unknown): Fields {
  const pairs = Array.isArray(raw) && raw.flatMap((name, at) => (at % 2 ? [] : [[`${name}`, `${raw[at + 1]}`]]));
  const fields = new Map(readHeaders(pairs || raw));
  for (const name of PRIVATE_HEADERS) fields.delete(name);
  return fields;
}

export function isRedirect({ status = 0 }: Heard): boolean {
  return status >= 300 && status < 400 && status !== 304;
}

export function routeText({ method, origin, path }: Heard): string {
  return `${method} ${origin}${path}`;
}

export function isSameRoute(a: Heard, b: Heard): boolean {
  return routeText(a) === routeText(b);
}

/** What a response means by its status and headers. Bodies are not heard. */
export function verdictOn({ status = 0, headers }: Heard): Verdict {
  return judge(status, readRateLimit(headers), '', true);
}

/**
 * Whether the request that undici is making now has waited in an `Agent` for a connection. It is then made in the async
 * context of whichever request has freed one, and only the stack tells.
 */
export function hasWaitedInAgent(): boolean {
  const limit: unknown = Reflect.get(Error, 'stackTraceLimit');
  Reflect.set(Error, 'stackTraceLimit', FRAMES_TO_AGENT);
  const { stack } = new Error();
  Reflect.set(Error, 'stackTraceLimit', limit);
  return /onDrain/.test(String(stack));
}
