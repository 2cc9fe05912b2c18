// Finds the HTTP answer in what a client returns or throws. It goes by shape, and imports no client.

import { isObject } from '../../checks.js';
import { textOf } from '../../platform.js';
import { causesOf } from '../reading/connection-errors.js';
import { isNodeStream, isOneShot } from '../reading/streams.js';

type Shape = Record<string, unknown>;

/** A server's response, as far as a client shows it. */
export interface Answer {
  status: number;
  headers: unknown;
  /** As the client has read it. */
  body: unknown;
  /** What holds a body that is still to be read. */
  unread: Response | undefined;
  url: string;
  /** Parsed JSON could look the same, so it may only describe some other response. */
  mayBeData: boolean;
}

function at(value: unknown, path: string): unknown {
  return path.split('.').reduce((part, name) => (isObject(part) ? part[name] : undefined), value);
}

function first(value: unknown, paths: string): unknown {
  return paths.split(' ').reduce<unknown>((found, path) => found ?? at(value, path), undefined);
}

function isPlain(value: unknown): boolean {
  if (!isObject(value)) return typeof value !== 'function';
  return Array.isArray(value) || [Object.prototype, null].includes(Object.getPrototypeOf(value));
}

/** The body as the client has read it. Some SDKs put it on the error or in its message, and AWS's puts its code in the name. */
function bodyAt(holder: Shape): unknown {
  if (holder.$metadata) return `"${holder.name}"`;
  if (Array.isArray(holder.errors)) return { data: holder.data, errors: holder.errors };
  return first(holder, 'data responseBody error raw response body message');
}

function answerAt(holder: unknown, outer: Shape, wasThrown: boolean): Answer | undefined {
  if (!isObject(holder)) return undefined;
  // Octokit's GraphQL errors and the AI SDK's results have headers and no status.
  const status =
    first(holder, 'statusCode status $metadata.httpStatusCode') ?? (holder !== outer || outer.errors ? 200 : undefined);
  const headers = first(holder, 'headers responseHeaders $response.headers');
  // A result without headers is the user's data, whatever its `status`.
  if (typeof status !== 'number' || status < 100 || status > 599) return undefined;
  if (!isObject(headers) && (!wasThrown || status === 200)) return undefined;
  const isResponse = typeof holder.clone === 'function';
  // node:http's response is its own body.
  const stream = (isResponse ? [holder.body] : [holder.body, holder.data, holder.readable && holder]).find(
    (body) => isNodeStream(body) || (isObject(body) && 'getReader' in body),
  );
  const read = isResponse ? undefined : bodyAt(holder);
  return {
    status,
    headers,
    body: read === stream ? undefined : read,
    unread: stream && !holder.bodyUsed ? ((isResponse ? holder : { body: stream }) as unknown as Response) : undefined,
    url: String(first(holder, 'url config.url request.url') ?? ''),
    mayBeData: !wasThrown && status >= 400 && isPlain(holder) && Object.values(holder).every(isPlain),
  };
}

/** The AI SDK wraps the last of its errors, and users wrap with `cause`. */
function layersOf(value: unknown, wasThrown: boolean): Shape[] {
  return wasThrown ? causesOf(at(value, 'lastError') ?? value) : isObject(value) ? [value] : [];
}

export function findAnswer(value: unknown, wasThrown: boolean): Answer | undefined {
  for (const outer of layersOf(value, wasThrown)) {
    // Octokit gives a broken connection the status 500.
    if (wasThrown && outer.status === 500 && outer.request && !outer.response && !outer.headers) continue;
    for (const holder of [outer.response, outer.lastResponse, outer]) {
      const answer = answerAt(holder, outer, wasThrown);
      if (answer) return answer;
    }
  }
  return undefined;
}

/** Whether a result is a client's way to report a failure without throwing, such as `{ data: null, error }`. */
export function reportsFailure(result: unknown, status: number): boolean {
  if (!isObject(result) || !result.error) return false;
  const shown = first(result, 'status statusCode error.status error.statusCode');
  return shown === status || ('data' in result && result.data == null);
}

/** The body in an outcome that shows no status. */
export function findBody(value: unknown): unknown {
  return isObject(value) ? bodyAt(value) : undefined;
}

/** An error of gRPC is about none of the requests that were heard. */
export function isOfGrpc(error: unknown): boolean {
  return causesOf(error).some((layer) => typeof layer.code === 'number' && isObject(layer.metadata));
}

/** The start of a body that the client has read. */
export function bodyText(body: unknown): string {
  try {
    const bytes = body instanceof ArrayBuffer ? new Uint8Array(body) : body;
    const text =
      typeof body === 'string' ? body : ArrayBuffer.isView(bytes) ? textOf(bytes as Uint8Array) : JSON.stringify(body);
    return text?.slice(0, 16_384) ?? '';
  } catch {
    return '';
  }
}

/** What the client shows of the request. */
export interface ShownRequest {
  isShown: boolean;
  method: string | undefined;
  wasRedirected: boolean;
  isStreamed: boolean;
}

export function findRequest(value: unknown, wasThrown: boolean): ShownRequest {
  const layers = layersOf(value, wasThrown);
  const find = (paths: string): unknown =>
    layers.reduce<unknown>((found, layer) => found ?? first(layer, paths), undefined);
  // Of got and axios. got then shows the method of the last request, not of the first.
  const hops = find('request.redirectUrls.length request._redirectCount request._redirectable._redirectCount');
  const request = find('config options request.options request');
  const method = hops && !find('config') ? undefined : at(request, 'method');
  return {
    isShown: request !== undefined,
    method: typeof method === 'string' ? method : undefined,
    wasRedirected: Boolean(hops || find('redirected response.redirected')),
    // Every `Request` has a stream for its body.
    isStreamed: !at(request, 'clone') && [at(request, 'data'), at(request, 'body')].some(isOneShot),
  };
}

/** The streams among a call's arguments that nobody has begun to read. */
export function freshStreams(value: unknown, depth = 3): Shape[] {
  if (!isObject(value)) return [];
  if (!isPlain(value)) return isSpent(value) === false ? [value] : [];
  const members = depth === 0 ? [] : Array.isArray(value) ? value : Object.values(value);
  return members.slice(0, 16).flatMap((member) => freshStreams(member, depth - 1));
}

/** For a Node stream, a web stream or a `Request`. Undefined for anything else. */
export function isSpent(stream: Shape): unknown {
  return first(stream, 'readableDidRead locked bodyUsed');
}
