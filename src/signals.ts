import { withMethods } from './checks.js';
import { abortReason, onCollected, weakly } from './platform.js';

export const abortSignal = /* @__PURE__ */ withMethods<AbortSignal>(
  'an AbortSignal',
  'addEventListener',
  'removeEventListener',
);

type OnAbort<Watcher> = (watcher: Watcher, reason: unknown) => void;

/** The one listener on a signal. A listener for each task would be quadratic, and make Node warn. */
class Listener {
  readonly #signal: AbortSignal;
  readonly #onAbort: OnAbort<never>;
  /** Most signals have one watcher, which needs no map. */
  first: object | undefined;
  others: Map<object, OnAbort<never>> | undefined = undefined;
  wasCalled = false;

  constructor(signal: AbortSignal, first: object, onAbort: OnAbort<never>) {
    this.#signal = signal;
    this.#onAbort = onAbort;
    this.first = first;
  }

  handleEvent(): void {
    this.wasCalled = true;
    const reason = abortReason(this.#signal);
    if (this.first) this.#onAbort(this.first as never, reason);
    if (this.others) for (const [watcher, onAbort] of this.others) onAbort(watcher as never, reason);
  }
}

const ONCE = { once: true };
const listeners = /* @__PURE__ */ new WeakMap<AbortSignal, Listener>();

export function watch<Watcher extends object>(signal: AbortSignal, watcher: Watcher, onAbort: OnAbort<Watcher>): void {
  let listener = listeners.get(signal);
  if (listener?.first === watcher) return;
  if (listener) {
    listener.others ??= new Map();
    listener.others.set(watcher, onAbort);
    return;
  }
  listener = new Listener(signal, watcher, onAbort);
  listeners.set(signal, listener);
  signal.addEventListener('abort', listener, ONCE);
}

export function unwatch(signal: AbortSignal, watcher: object): void {
  const listener = listeners.get(signal);
  if (!listener) return;
  if (listener.first === watcher) listener.first = undefined;
  else listener.others?.delete(watcher);
  // A listener that has been called is gone already.
  if (listener.first || listener.others?.size || listener.wasCalled) return;
  listeners.delete(signal);
  signal.removeEventListener('abort', listener);
}

export type Abortable = Pick<AbortController, 'abort'>;

const controllers = /* @__PURE__ */ new WeakMap<object, Abortable[]>();
const whenCollected = /* @__PURE__ */ onCollected<[AbortSignal, object]>((watching) => unwatch(...watching));

function abortIfAlive(controller: { deref(): Abortable | undefined }, reason: unknown): void {
  controller.deref()?.abort(reason);
}

/**
 * Passes the signal's abort on to the controller for as long as `stream` lives. `AbortSignal.any` would do, but it piles
 * up memory on a long-lived signal.
 */
export function follow(signal: AbortSignal, controller: Abortable, stream: object): void {
  const watcher = weakly(controller);
  controllers.set(stream, [...(controllers.get(stream) ?? []), controller]);
  watch(signal, watcher, abortIfAlive);
  whenCollected(stream, [signal, watcher]);
}
