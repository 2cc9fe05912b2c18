import { UnavailableError } from '../task/errors.js';

/** What may be said of another caller's failure. */
export interface Brief {
  status?: number | undefined;
  code?: string | undefined;
}

/** The error for a call that is not sent. Unless the call has failed itself, its cause tells only the status or code. */
export function unavailable(message: string, ownError: unknown, { status, code }: Brief, retryAfterMs: number): Error {
  const said = status ? `The server answered ${status}` : `The request failed${code ? ` with ${code}` : ''}`;
  const cause = ownError ?? Object.assign(new Error(said), status ? { status } : code && { code });
  return new UnavailableError(message, { cause, retryAfterMs: retryAfterMs || undefined });
}
