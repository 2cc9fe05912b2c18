import { globalFetch, newAsyncLocal } from '../../platform.js';

type Input = RequestInfo | URL;

/**
 * Sends through the global `fetch` of the moment, so that a mock or a tracer that is installed later is used. That may
 * be the limited `fetch` itself, or a wrapper around it. A request that comes back in that way is known again, and goes
 * on to the `fetch` that was there before.
 */
export class GlobalFetch {
  readonly #limited: unknown;
  readonly #before = globalFetch();
  /** A wrapper may lose either sign: the mark by making a new `Request`, and the context, outside Node, by an `await`. */
  readonly #mark = Symbol('paceline');
  readonly #context = newAsyncLocal<{ isOver: boolean }>();
  #sending = 0;

  constructor(limited: unknown) {
    this.#limited = limited;
  }

  readonly send = async (input: Input, init?: RequestInit): Promise<Response> => {
    const current = globalFetch();
    if (!current || current === this.#before) return this.sendPast(input, init);
    const request = { isOver: false };
    this.#sending++;
    try {
      const send = (): Promise<Response> => current(input, { ...init, [this.#mark]: true });
      return await (current === this.#limited ? send() : this.#context.run(request, send));
    } finally {
      request.isOver = true;
      // While it is enabled, Node tracks every promise of the process.
      if (--this.#sending === 0) this.#context.disable();
    }
  };

  /** Whether a call of the limited `fetch` is a request of its own that has come back. */
  hasSent(init: RequestInit | undefined): boolean {
    return this.#sending > 0 && (this.#mark in Object(init) || this.#context.getStore()?.isOver === false);
  }

  sendPast(input: Input, init: RequestInit | undefined): Promise<Response> {
    const before = this.#before;
    if (!before) throw new TypeError('There is no global fetch to send with: give limitFetch the option fetch');
    return before(input, init);
  }
}
