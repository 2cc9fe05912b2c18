import type { TaskFn } from '../../queue/core.js';
import { IS_EMPTY } from '../../queue/stream.js';
import type { TaskContext } from '../../task/task.js';
import type { Outcome } from '../calls/call.js';
import { type Heard, isRedirect, verdictOn } from '../listening/heard.js';
import { Recording, type Traffic } from '../listening/recording.js';
import { findBreak } from '../reading/connection-errors.js';
import { isSideRequest, type UsualOrigin } from './api-origin.js';
import { lastFailure } from './evidence.js';
import { ExtraRequests } from './extra-requests.js';
import { type Listening, Overheard } from './overheard.js';
import type { Sent } from './write-guess.js';

function writesAfterReading(requests: Heard[]): boolean {
  const firstRead = requests.findIndex(({ isWrite }) => !isWrite);
  return firstRead >= 0 && requests.slice(firstRead).some(({ isWrite }) => isWrite);
}

/** One run of a user's function, with the requests that it is heard to send. */
export class HeardRun {
  readonly overheard: Overheard;
  readonly traffic: Traffic;
  readonly #context: TaskContext;
  readonly #usual: UsualOrigin;
  readonly #recording = new Recording();
  readonly #extra: ExtraRequests;
  #isOver = false;

  constructor(context: TaskContext, listening: Omit<Listening, 'counted'>) {
    const { requests, innerRequests, strayRedirects, strayWrites } = this.#recording;
    this.traffic = { requests, innerRequests, strayRedirects, strayWrites };
    this.#context = context;
    this.#usual = listening.usual;
    this.#extra = new ExtraRequests(context);
    // The count waits until the client has returned, since a change of cost may start other tasks.
    const counted = (count: number): void =>
      void (count > 1 && Promise.resolve().then(() => this.#isOver || this.#extra.count(count)));
    this.overheard = new Overheard({ ...listening, counted });
  }

  /** Whether it has sent a stream to what may be the API. */
  get hasStreamed(): boolean {
    return this.#mayBeOfApi().some(({ isStreamed }) => isStreamed);
  }

  /** What it has sent so far. One that has timed out may go on. */
  get sent(): Sent {
    const { innerRequests, strayWrites } = this.traffic;
    const own = this.#ownRequests();
    const requests = [...own, ...innerRequests];
    if (!requests.some(({ isWrite }) => isWrite))
      return requests.length > 0 && strayWrites.size === 0 ? 'reads' : 'unknown';
    // Which of the two lists came first is not known, so both orders count.
    const isAfterRead = writesAfterReading(requests) || writesAfterReading([...innerRequests, ...own]);
    return isAfterRead ? 'a read, then a write' : 'a write';
  }

  async play(fn: TaskFn, isWatched: ((heard: Heard) => boolean) | false): Promise<Outcome> {
    const { overheard } = this;
    const { signal } = this.#context;
    // A function that never returns must not keep the listener subscribed.
    const stop = (): void => {
      this.#isOver = true;
      this.#recording.close();
      overheard.stop();
    };
    signal.addEventListener('abort', stop);
    try {
      // Awaited inside the recording: a query builder such as Supabase's sends nothing until its `then` is called.
      const run = async (): Promise<unknown> => await fn(this.#context);
      const [onRequest, onResponse] = [overheard.onRequest.bind(overheard), overheard.onResponse.bind(overheard)];
      const result = await (isWatched ? this.#recording.run(run, { isWatched, onRequest, onResponse }) : run());
      const error = Object(result)[IS_EMPTY] === true && this.#whyEmpty();
      return error ? { error } : { result };
    } catch (error) {
      return { error };
    } finally {
      signal.removeEventListener('abort', stop);
      stop();
    }
  }

  /** Charges for the requests to the API. True if they were more than the cost, and not just by redirects. */
  chargeFor(ofApi: Heard[]): boolean {
    return this.#extra.count(ofApi.length) && ofApi.filter((request) => !isRedirect(request)).length > 1;
  }

  /** Some clients, such as the AI SDK's `streamText`, end a stream quietly where others throw. */
  #whyEmpty(): Error | undefined {
    const last = lastFailure(this.#mayBeOfApi());
    if (!last) return undefined;
    const { status = 0, errorCode: code } = last;
    if (status < 400)
      return findBreak({ code }).isBroken
        ? Object.assign(new Error('The stream ended with no item: its connection broke'), { code })
        : undefined;
    const { refused, failure } = verdictOn(last);
    return refused || failure ? new Error(`The stream ended with no item: the server answered ${status}`) : undefined;
  }

  /** What the function has sent itself, but for telemetry and requests for tokens. */
  #ownRequests(): Heard[] {
    return this.traffic.requests.filter((request) => !isSideRequest(request, this.#usual.origin));
  }

  /** Before the outcome is known. A key whose calls have all been to one origin has the benefit of that. */
  #mayBeOfApi(): Heard[] {
    const own = this.#ownRequests();
    const usual = own.filter(({ origin }) => origin === this.#usual.origin);
    return usual.length > 0 ? usual : own;
  }
}
