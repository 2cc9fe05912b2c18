import { type Abortable, unwatch, watch } from '../scheduler/signals.js';

/** An error body that is longer or slower than this is not worth holding a slot for. */
const PEEK_LENGTH = 16_384;
const PEEK_TIME = 1000;

function ignore(): void {}

/** What must live as long as a response's body does. */
const companions = /* @__PURE__ */ new WeakMap<object, unknown[]>();

function keepWith(owner: object, companion: unknown): void {
  companions.set(owner, [...(companions.get(owner) ?? []), companion]);
}

/** Frees the socket. Not awaited: cancelling one half of a cloned body resolves only when the other half ends. */
export function discard(response: Response): void {
  if (response.body && !response.body.locked) response.body.cancel?.().catch(ignore);
}

export function copyOf(response: Response): Response {
  const copy = response.clone();
  // Some Node versions cancel the original's body when its clone is collected.
  keepWith(response, copy);
  return copy;
}

/** The start of the body, which stays unread for the caller. */
export async function peek(response: Response): Promise<string> {
  if (typeof response.body?.getReader !== 'function') return '';
  const reader = (copyOf(response).body as ReadableStream<Uint8Array>).getReader();
  const stop = (): void => void reader.cancel().catch(ignore);
  const timer = setTimeout(stop, PEEK_TIME);
  const decoder = new TextDecoder();
  let text = '';
  try {
    while (text.length < PEEK_LENGTH) {
      const { done, value } = await reader.read();
      if (done) break;
      text += decoder.decode(value, { stream: true });
    }
  } catch {
    // The caller meets the same error on reading the body.
  }
  clearTimeout(timer);
  stop();
  return text;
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
