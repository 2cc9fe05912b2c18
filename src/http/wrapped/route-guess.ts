import type { Conduct } from '../calls/decision.js';
import { type Route, routeOf } from '../learning/routes.js';
import type { Heard } from '../listening/heard.js';
import type { Reading } from '../reading/reading.js';

/**
 * The route that a wrapped function will call, which is not known before it does. It is taken to be that of its last
 * call, for as long as all of its calls have drawn on the same quotas. Whether it writes is guessed in the same way.
 */
export class RouteGuess {
  route: Route;
  readonly endpoint: string;
  /** Whether it has been heard to write. */
  hasWritten = false;
  /** Whether all that it has been heard to send could be sent again. Undefined until it is heard. */
  #wasRepeatable: boolean | undefined;
  readonly #unknown: Route;
  #quotas: string | undefined;
  #varies = false;

  /** `id` tells it from the queue's other functions. */
  constructor(id: number) {
    this.route = this.#unknown = routeOf('', `/${id}`);
    this.endpoint = `function ${id}`;
  }

  get isRepeatable(): boolean {
    return this.#wasRepeatable === true;
  }

  noteConduct({ wasHeard, isWrite, isIdempotent, hasOtherWrite }: Conduct): void {
    if (!wasHeard) return;
    this.hasWritten ||= isWrite || hasOtherWrite;
    this.#wasRepeatable = this.#wasRepeatable !== false && isIdempotent && !hasOtherWrite;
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
