import { type Heard, routeText } from './heard.js';

/**
 * The writes of open recordings that have failed. A client may send one again from a socket's async context, as undici's
 * `RetryAgent` does, and then that try is heard as nobody's, or as a further request of whoever opened the socket.
 */
export class FailedWrites {
  readonly #byRoute = new Map<string, Map<Heard, object>>();

  add(write: Heard, owner: object): void {
    const route = routeText(write);
    this.#byRoute.set(route, (this.#byRoute.get(route) ?? new Map()).set(write, owner));
  }

  /** A write has left that may be another's second try. */
  sent(write: Heard, owner: object | undefined): void {
    const failed = this.#byRoute.get(routeText(write));
    // Where it follows a failure of its own recording, it is that one's.
    if (!failed || [...failed.values()].includes(owner as object)) return;
    for (const other of failed.keys()) other.mayBeResent = true;
  }

  remove(write: Heard): void {
    const route = routeText(write);
    const failed = this.#byRoute.get(route);
    if (failed?.delete(write) && failed.size === 0) this.#byRoute.delete(route);
  }
}
