import { isObject } from '../checks.js';
import { type Abortable, unwatch, watch } from '../scheduler/signals.js';

/** What is used of a Node stream, which is what node-fetch has for a body. */
export interface NodeStream {
  readonly readableLength: number;
  read(size: number): Uint8Array | null;
  unshift(chunk: Uint8Array): void;
  resume(): void;
  destroy(error?: unknown): void;
  on(event: string, listener: (value: unknown) => void): this;
  off(event: string, listener: (value: unknown) => void): this;
}

export function isNodeStream(body: unknown): body is NodeStream {
  return isObject(body) && typeof body.pipe === 'function';
}

/** Whether sending a body uses it up. */
export function isOneShot(body: unknown): boolean {
  return (
    isNodeStream(body) || (isObject(body) && ('getReader' in body || Symbol.asyncIterator in body || 'next' in body))
  );
}

const companions = /* @__PURE__ */ new WeakMap<object, unknown[]>();

/** Makes `companion` live as long as `owner`. */
export function keepWith(owner: object, companion: unknown): void {
  companions.set(owner, [...(companions.get(owner) ?? []), companion]);
}

let collected: FinalizationRegistry<[AbortSignal, Abortable]> | undefined;

/** In a function of its own, so that its closure holds nothing else. */
function weakly(controller: WeakRef<AbortController>): Abortable {
  return { abort: (reason) => controller.deref()?.abort(reason) };
}

/**
 * Lets the caller's signal abort the reading of the body, after the task has ended. `AbortSignal.any` would do, but it
 * piles up memory on a long-lived signal.
 */
export function abortBodyOn(signal: AbortSignal, controller: AbortController, response: Response): void {
  if (!response.body) return;
  const watcher = weakly(new WeakRef(controller));
  keepWith(response.body, controller);
  watch(signal, watcher);
  collected ??= new FinalizationRegistry((watching) => unwatch(...watching));
  collected.register(response.body, [signal, watcher]);
}
