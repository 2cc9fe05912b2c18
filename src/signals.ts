type OnAbort<Watcher> = (watcher: Watcher, reason: unknown) => void;

/** The one listener on a signal. A listener for each task would be quadratic, and make Node warn. */
class Listener extends Map<unknown, OnAbort<never>> {
  signal!: AbortSignal;

  handleEvent(): void {
    for (const [watcher, onAbort] of this) onAbort(watcher as never, this.signal.reason);
  }
}

const listeners = /* @__PURE__ */ new WeakMap<AbortSignal, Listener>();

export function watch<Watcher>(signal: AbortSignal, watcher: Watcher, onAbort: OnAbort<Watcher>): void {
  let listener = listeners.get(signal);
  if (!listener) {
    listener = new Listener();
    listener.signal = signal;
    listeners.set(signal, listener);
    signal.addEventListener('abort', listener);
  }
  listener.set(watcher, onAbort);
}

export function unwatch(signal: AbortSignal, watcher: unknown): void {
  const listener = listeners.get(signal);
  if (!listener?.delete(watcher) || listener.size > 0) return;
  listeners.delete(signal);
  signal.removeEventListener('abort', listener);
}

const controllers = /* @__PURE__ */ new WeakMap<object, AbortController[]>();
let collected: FinalizationRegistry<[AbortSignal, unknown]> | undefined;

function abortIfAlive(controller: WeakRef<AbortController>, reason: unknown): void {
  controller.deref()?.abort(reason);
}

/**
 * Passes the signal's abort on to the controller for as long as `stream` lives. `AbortSignal.any` would do, but it piles
 * up memory on a long-lived signal.
 */
export function follow(signal: AbortSignal, controller: AbortController, stream: object): void {
  const watcher = new WeakRef(controller);
  controllers.set(stream, [...(controllers.get(stream) ?? []), controller]);
  watch(signal, watcher, abortIfAlive);
  collected ??= new FinalizationRegistry((watching) => unwatch(...watching));
  collected.register(stream, [signal, watcher]);
}
