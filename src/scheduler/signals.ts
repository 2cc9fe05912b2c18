/** Something that ends when a signal aborts. */
export interface Abortable {
  abort(reason: unknown): void;
}

/** The one listener on a signal. A listener for each task would be quadratic, and make Node warn. */
class Listener {
  readonly #signal: AbortSignal;
  /** Most signals have one watcher, which needs no set. */
  first: Abortable | undefined;
  others: Set<Abortable> | undefined;

  constructor(signal: AbortSignal, first: Abortable) {
    this.#signal = signal;
    this.first = first;
  }

  handleEvent(): void {
    const reason = this.#signal.reason;
    this.first?.abort(reason);
    if (this.others) for (const watcher of this.others) watcher.abort(reason);
  }
}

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
  signal.addEventListener('abort', listener);
}

export function unwatch(signal: AbortSignal, watcher: Abortable): void {
  const listener = listeners.get(signal);
  if (!listener) return;
  if (listener.first === watcher) listener.first = undefined;
  else listener.others?.delete(watcher);
  if (listener.first || listener.others?.size) return;
  listeners.delete(signal);
  signal.removeEventListener('abort', listener);
}
