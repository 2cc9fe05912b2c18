// Hears the requests that a function makes, through any client on Node's `fetch` or node:http.

import { newAsyncLocal, nodeModule, publishesRequests } from '../../platform.js';
import { processWide } from '../../process-wide.js';
import { now } from '../../time/clock.js';
import { connectErrors, failedToConnect } from '../reading/connection-errors.js';
import { isWrite } from '../reading/methods.js';
import { FailedWrites } from './failed-writes.js';
import {
  fromNode,
  fromUndici,
  type Heard,
  hasWaitedInAgent,
  isRedirect,
  type NodeRequest,
  responseHeaders,
  type UndiciRequest,
} from './heard.js';

interface Modules {
  hooks: { executionAsyncResource(): object };
  channels: Record<'subscribe' | 'unsubscribe', (name: string, listener: unknown) => void>;
  events: { errorMonitor: symbol };
}

/** The one listener of the process. It is subscribed only while a recording is open. */
class Listener {
  readonly open = new Set<Recording>();
  readonly storage = newAsyncLocal<Recording>();
  readonly #failedWrites = new FailedWrites();
  readonly #channels: Modules['channels'];
  readonly #errorMonitor: symbol;
  readonly #fromNode: (request: NodeRequest) => Heard;
  readonly #known = new WeakMap<object, { heard: Heard; owner: Recording | undefined }>();

  readonly #handlers = {
    'undici:request:create': ({ request }: { request: UndiciRequest }) =>
      this.#sent(request, fromUndici, isWrite(request.method) && hasWaitedInAgent()),
    'undici:client:connectError': ({ error }: { error: object }) => connectErrors.add(Object(error)),
    'undici:request:headers': (message: { request: object; response: { statusCode: number; headers: unknown } }) =>
      this.#answered(message.request, message.response.statusCode, message.response.headers),
    'undici:request:error': ({ request, error }: { request: object; error: unknown }) => this.#broke(request, error),
    'http.client.request.start': ({ request }: { request: NodeRequest }) => {
      this.#sent(request, this.#fromNode);
      request.once(this.#errorMonitor, (error) => this.#broke(request, error));
    },
    'http.client.response.finish': (message: {
      request: NodeRequest;
      response: { statusCode: number; rawHeaders: string[] };
    }) => {
      // Node tells of a request when its body has ended, and the answer to an upload may come before that.
      this.#sent(message.request, this.#fromNode);
      this.#answered(message.request, message.response.statusCode, message.response.rawHeaders);
    },
  };

  constructor({ hooks, channels, events }: Modules) {
    this.#fromNode = (request) => fromNode(request, hooks.executionAsyncResource());
    this.#channels = channels;
    this.#errorMonitor = events.errorMonitor;
  }

  /** The innermost recording around the caller. A socket may keep the context of one that has closed. */
  get current(): Recording | undefined {
    const recording = this.storage.getStore();
    return recording && this.open.has(recording) ? recording : undefined;
  }

  add(recording: Recording): void {
    if (this.open.add(recording).size === 1) this.#each('subscribe');
  }

  remove(recording: Recording): void {
    for (const heard of recording.requests) if (heard.isWrite) this.#failedWrites.remove(heard);
    if (!this.open.delete(recording) || this.open.size > 0) return;
    this.#each('unsubscribe');
    this.storage.disable();
  }

  #each(how: 'subscribe' | 'unsubscribe'): void {
    for (const [name, handler] of Object.entries(this.#handlers)) this.#channels[how](name, handler);
  }

  #sent<Request extends { method: string }>(
    request: Request,
    describe: (request: Request) => Heard,
    isStray = false,
  ): void {
    if (this.#known.has(request) || request.method === 'CONNECT') return;
    const [heard, owner] = [describe(request), isStray ? undefined : this.current];
    if (isStray) for (const each of this.open) each.strayWrites.set(`${heard.origin} ${heard.side}`, heard);
    // A function's first request is its own: it has opened no socket yet.
    if (heard.isWrite && owner?.requests.length !== 0) this.#failedWrites.sent(heard, owner);
    this.#known.set(request, { heard, owner: owner?.sent(heard) ? owner : undefined });
    for (let outer = owner?.outer; outer; outer = outer.outer) outer.sentInside(heard);
  }

  #answered(request: object, status: number, headers: unknown): void {
    const known = this.#known.get(request);
    if (!known || status < 200) return;
    const { heard, owner } = known;
    heard.status = status;
    if (status >= 400) this.#failed(known);
    if (owner && this.open.has(owner)) owner.answered(heard, headers);
    else if (heard.isWrite && isRedirect(heard)) for (const each of this.open) each.strayRedirects.add(heard.origin);
  }

  #broke(request: object, error: unknown): void {
    const known = this.#known.get(request);
    if (!known) return;
    known.heard.errorCode = String((error as { code?: unknown } | undefined)?.code);
    known.heard.wasNeverSent = failedToConnect(error, undefined);
    this.#failed(known);
  }

  #failed({ heard, owner }: { heard: Heard; owner: Recording | undefined }): void {
    if (heard.isWrite && owner && this.open.has(owner)) this.#failedWrites.add(heard, owner);
  }
}

function newListener(): Listener | false {
  const hooks = nodeModule('node:async_hooks');
  const channels = nodeModule('node:diagnostics_channel');
  const events = nodeModule('node:events');
  return hooks && channels && events && publishesRequests() ? new Listener({ hooks, channels, events }) : false;
}

function sharedListener(): Listener | undefined {
  return processWide('requestListener', newListener) || undefined;
}

/** Hears of a recording's own requests as they come. */
export interface Hearer {
  /** False if the request is to be left out. */
  isWatched(heard: Heard): boolean;
  onRequest(heard: Heard): void;
  onResponse(heard: Heard): void;
}

/** The requests of one attempt. It stays empty where Node's channels are missing, or if it is never `run`. */
export class Recording {
  /** The function's own requests, in the order of their starts. */
  requests: Heard[] = [];
  /** The requests that belong to a queue or `limitFetch` inside the function. */
  innerRequests: Heard[] = [];
  /** The origins that meanwhile redirected a write with no known sender, as from a pool with few connections. */
  readonly strayRedirects = new Set<string>();
  /** Writes that left meanwhile after waiting in an `Agent`, and so may be its own. One stands for its like. */
  readonly strayWrites = new Map<string, Heard>();
  outer: Recording | undefined;
  #hearer: Hearer | undefined;

  /** Whether this host tells of requests. */
  static get isPossible(): boolean {
    return sharedListener() !== undefined;
  }

  /** Whether the caller is inside a function that is being recorded. */
  static get isUnderWay(): boolean {
    return sharedListener()?.current !== undefined;
  }

  /** Without a `hearer`, the responses' headers are not read. */
  run<Result>(fn: () => Result, hearer?: Hearer): Result {
    const listener = sharedListener();
    if (!listener) return fn();
    this.outer = listener.current;
    this.#hearer = hearer;
    listener.add(this);
    return listener.storage.run(this, fn);
  }

  /** False if it is left out. */
  sent(heard: Heard): boolean {
    if (this.#hearer?.isWatched(heard) === false) return false;
    this.requests.push(heard);
    this.#hearer?.onRequest(heard);
    return true;
  }

  sentInside(heard: Heard): void {
    if (this.#hearer?.isWatched(heard) !== false) this.innerRequests.push(heard);
  }

  answered(heard: Heard, headers: unknown): void {
    if (!this.#hearer) return;
    heard.headers = responseHeaders(headers);
    heard.answeredAt = now();
    this.#hearer.onResponse(heard);
  }

  /** Gives what was heard, and lets go of it, since a kept-alive socket may keep the recording. */
  close(): Traffic {
    sharedListener()?.remove(this);
    const { requests, innerRequests, strayRedirects, strayWrites } = this;
    [this.requests, this.innerRequests, this.outer, this.#hearer] = [[], [], undefined, undefined];
    return { requests, innerRequests, strayRedirects, strayWrites };
  }
}

export type Traffic = Pick<Recording, 'requests' | 'innerRequests' | 'strayRedirects' | 'strayWrites'>;
