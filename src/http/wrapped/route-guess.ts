import { type Route, routeOf } from '../learning/routes.js';
import type { Heard } from '../listening/heard.js';
import type { Reading } from '../reading/reading.js';

/**
 * The route that a wrapped function will call, which is not known before it does. It is taken to be that of its last
 * call, for as long as all of its calls have drawn on the same quotas.
 */
export class RouteGuess {
  route: Route;
  readonly endpoint: string;
  readonly #unknown: Route;
  #quotas: string | undefined;
  #varies = false;

  /** `id` tells it from the queue's other functions. */
  constructor(id: number) {
    this.route = this.#unknown = routeOf('', `/${id}`);
    this.endpoint = `function ${id}`;
  }

  /** Gives the real route of a request. */
  confirm({ method, origin, path }: Heard, readings: Reading[]): Route {
    const real = routeOf(`${method} ${origin}`, path);
    if (readings.length === 0) return real;
    const quotas = readings.map(({ name, limit }) => `${name} ${limit}`).join();
    this.#varies ||= quotas !== (this.#quotas ?? quotas);
    this.#quotas = quotas;
    this.route = this.#varies ? this.#unknown : real;
    return real;
  }
}
