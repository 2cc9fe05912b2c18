/** Something that ends when a signal aborts. */
export interface Abortable {
  abort(reason: unknown): void;
}

/** The one listener on a signal. A listener for each task would be quadratic, and make Node warn. */
class Listener {
  readonly #signal: AbortSignal;
  /** Most signals have one watcher, which needs no set. */
  first: Abortable | undefined = undefined;
  others: Set<Abortable> | undefined = undefined;
  wasCalled = false;

  constructor(signal: AbortSignal, first: Abortable) {
    this.#signal = signal;
    this.first = first;
  }

  handleEvent(): void {
    this.wasCalled = true;
    const reason = this.#signal.reason;
    this.first?.abort(reason);
    if (this.others) for (const watcher of this.others) watcher.abort(reason);
  }
}

const ONCE = { once: true };
const listeners = /* @__PURE__ */ new WeakMap<AbortSignal, Listener>();

export function watch(signal: AbortSignal, watcher: Abortable): void {
  let listener = listeners.get(signal);
  if (listener) {
    listener.others ??= new Set();
    listener.others.add(watcher);
    return;
  }
  listener = new Listener(signal, watcher);
  listeners.set(signal, listener);
  signal.addEventListener('abort', listener, ONCE);
}

export function unwatch(signal: AbortSignal, watcher: Abortable): void {
  const listener = listeners.get(signal);
  if (!listener) return;
  if (listener.first === watcher) listener.first = undefined;
  else listener.others?.delete(watcher);
  if (listener.first || listener.others?.size) return;
  // A listener that has been called is gone, and nobody watches an aborted signal again.
  if (listener.wasCalled) return;
  listeners.delete(signal);
  signal.removeEventListener('abort', listener);
}
