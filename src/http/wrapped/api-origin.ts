// A function shares its async context with loggers, tracers and token refreshes. This tells the API from those.
import { type Heard, isRedirect } from '../listening/heard.js';
import { readHeaders } from '../reading/fields.js';
import type { Answer } from './shapes.js';

/** How far one origin can be ahead. So many calls to another make that the usual one. */
const MOST_LEAD = 8;

/** The origin that most of a key's recent calls were about. */
export class UsualOrigin {
  origin: string | undefined = undefined;
  #lead = 0;

  add(origin: string): void {
    if (this.#lead === 0) this.origin = origin;
    this.#lead = Math.min(MOST_LEAD, this.#lead + (origin === this.origin ? 1 : -1));
  }
}

/**
 * Whether a request is a tracer's or asks for a token, and so counts for nothing. One that was redirected may be the
 * API's own, since the outcome then names the origin that it was sent on to.
 */
export function isSideRequest(heard: Heard, api: string | undefined): boolean {
  return heard.side === 'anywhere' || (heard.side === 'elsewhere' && heard.origin !== api && !isRedirect(heard));
}

const hasFailed = ({ status = 0, errorCode }: Heard): boolean => status >= 400 || (!status && errorCode !== undefined);

function originsOf(requests: Heard[]): string[] {
  return [...new Set(requests.map(({ origin }) => origin))];
}

/** An SDK's error has no URL, but it has the status and the headers of its response. */
function namedOrigin(shown: Answer, requests: Heard[], usual: string | undefined): string | undefined {
  const byUrl = requests.find(({ origin }) => `${shown.url}/`.startsWith(`${origin}/`));
  if (byUrl) return byUrl.origin;
  let alike = requests.filter(({ status }) => status === shown.status);
  if (originsOf(requests).length > 1) {
    const fields = [...readHeaders(shown.headers)];
    alike = alike.filter(({ headers }) => fields.every(([name, value]) => (headers?.get(name) ?? value) === value));
  }
  const best = alike.find(({ origin }) => origin === usual) ?? alike.findLast(({ side }) => !side) ?? alike.at(-1);
  return best?.origin;
}

/**
 * The origin that an attempt's outcome is about or, where it names none, the usual one. With none that is usual, a
 * function that has failed is taken to be about a request that failed, and one that has not about one that did not.
 */
export function findApi(
  shown: Answer | undefined,
  isFailure: boolean,
  requests: Heard[],
  usual: UsualOrigin,
): string | undefined {
  let api = shown && namedOrigin(shown, requests, usual.origin);
  if (api === undefined) {
    const own = requests.filter((request) => !isSideRequest(request, usual.origin));
    const origins = originsOf(own);
    const fitting = originsOf(own.filter((request) => hasFailed(request) === isFailure));
    if (origins.length === 0) return usual.origin;
    // A key may call several APIs, and the failure of one is no less a failure.
    if (usual.origin !== undefined && (origins.includes(usual.origin) || (!isFailure && fitting.length === 0))) {
      if (origins.length === 1) usual.add(origins[0]);
      return usual.origin;
    }
    if (origins.length > 1 && fitting.length !== 1) return fitting.at(-1);
    api = fitting[0] ?? origins[0];
  }
  usual.add(api);
  return api;
}
