import { EventEmitter } from 'eventemitter3';
import { inContextOf } from '../attempts/async-context.js';
import { callable, invalid } from '../checks.js';
import { presentContext, raise } from '../platform.js';
import { ONLY_WATCHES, type QueueEvents } from '../task/events.js';

type Name = keyof QueueEvents;
type Listener = (...args: unknown[]) => unknown;

const NAMES =
  'busy full empty drain throttled unthrottled delayed start success retry failure dropped refused learned down up error';

/** How deep listeners may cause events. Deeper ones wait for the outermost to end, which spares the stack. */
const MAX_NESTING = 64;

/** What is registered is this guard, with the user's listener as its `this`, so `off` needs no map of wrappers. */
function guard(this: Listener, onFault: (error: unknown) => void, args: unknown[]): void {
  try {
    const result = this(...args);
    if (result instanceof Promise) result.catch(onFault);
  } catch (error) {
    onFault(error);
  }
}

/**
 * Guards a listener that only watches. It is a function of its own, so that the two kinds of listener can be told
 * apart.
 */
function watcherGuard(this: Listener, onFault: (error: unknown) => void, args: unknown[]): void {
  guard.call(this, onFault, args);
}

/** A queue's listeners. One that throws disturbs neither the queue nor the other listeners. */
export class Emitter {
  /** Whether each event has a listener: no payload is built for one that has none. */
  readonly heard = Object.fromEntries(NAMES.split(' ').map((name) => [name, false])) as Record<Name, boolean>;
  readonly #emitter = new EventEmitter();
  #nesting = 0;
  readonly #putOff: (() => void)[] = [];

  /** Reports a fault of the user's code. Without an `error` listener it is an uncaught exception. */
  readonly fault = (error: unknown): void => {
    if (this.heard.error) this.emit('error', error);
    else raise(error);
  };

  /** Reports a fault once the bookkeeping that met it is over. */
  readonly faultSoon = (error: unknown): void => void Promise.resolve().then(() => this.fault(error));

  listen(how: 'on' | 'once' | 'off', name: Name, listener: unknown): void {
    if (!Object.hasOwn(this.heard, name)) throw invalid('event', `one of ${Object.keys(this.heard).join(', ')}`, name);
    this.#emitter[how](name, ONLY_WATCHES in callable(listener, 'listener') ? watcherGuard : guard, listener);
    this.heard[name] = this.#emitter.listenerCount(name) > 0;
  }

  /** Whether a listener takes care of the event, and does not only watch it. */
  isHandled(name: Name): boolean {
    return this.#emitter.listeners(name).includes(guard);
  }

  emit<N extends Name>(name: N, ...args: QueueEvents[N]): void {
    if (!this.heard[name]) return;
    if (this.#nesting >= MAX_NESTING) {
      const asyncContext = presentContext();
      this.#putOff.push(() => inContextOf({ asyncContext }, () => this.emit(name, ...args)));
      return;
    }
    this.#nesting++;
    this.#emitter.emit(name, name === 'error' ? raise : this.fault, args);
    this.heard[name] = this.#emitter.listenerCount(name) > 0;
    while (this.#nesting === 1 && this.#putOff.length > 0) for (const emit of this.#putOff.splice(0)) emit();
    this.#nesting--;
  }
}
