import { type Attempt, abortAttempt, isCurrent } from '../attempts/attempt.js';
import { attemptOf } from '../attempts/context.js';
import { callable, invalid, isObject } from '../checks.js';
import { CancelledError } from '../errors.js';
import type { Key } from '../limits/scope.js';
import { throwIfAborted } from '../platform.js';
import type { Caller, TaskContext } from '../task/task.js';
import type { Core, TaskFn } from './core.js';
import { readSpec } from './options.js';
import { isAsyncSource, openSource, type Source } from './sources.js';

type Step = IteratorResult<unknown, unknown>;

/** Where paceline/http sees that an attempt's stream has ended with no item. */
export const IS_EMPTY: unique symbol = /* @__PURE__ */ Symbol.for('paceline.emptyStream');

/** A source, read up to its first item. paceline/http learns from the `status` and `headers` of a response. */
interface Begun extends Partial<Pick<Response, 'status' | 'headers'>> {
  source: Source;
  first: Step;
  [IS_EMPTY]: boolean;
}

const DONE = { done: true, value: undefined } as const;

function isResponse(value: unknown): value is Response {
  return isObject(value) && typeof value.ok === 'boolean' && 'body' in value;
}

function open(value: unknown): Source {
  if (isAsyncSource(value)) return openSource(value);
  throw invalid("The result of stream's fn", 'an async iterable, a ReadableStream or a Response', value);
}

async function closeQuietly(source: () => Source): Promise<void> {
  try {
    await source().close(true);
  } catch {
    // Nobody is left to hear of it.
  }
}

/** One pass over a stream, which is one task: it reads an item whenever the consumer has asked for one. */
function iterate(queue: Core, fn: TaskFn, options: ReturnType<typeof readSpec>): AsyncIterableIterator<unknown> {
  /** The consumer's unanswered calls of `next`. */
  const asks: ((step: Step | Promise<Step>) => void)[] = [];
  let caller: Caller<Key> | undefined;
  let latest: Attempt | undefined;
  /** The response with which the latest attempt failed. Only the consumer's error may keep its body. */
  let refused: Response | undefined;
  /** Set while the task waits for the consumer. */
  let resume: ((value?: unknown) => void) | undefined;
  let isPushed = false;
  let isLeft = false;
  let ending: { error: unknown } | 'told' | undefined;
  const closers = new WeakMap<TaskContext, () => Promise<unknown>>();

  function discard(response: Response | undefined): void {
    if (response?.body) void closeQuietly(() => open(response.body));
  }

  /** An error page must not pass for the stream. With the response on the error, paceline/http can judge it. */
  function bodyOf(response: Response, context: TaskContext): unknown {
    if (response.ok) return response.body ?? (async function* () {})();
    if (isCurrent(attemptOf(context))) refused = response;
    else discard(response);
    throw Object.assign(new Error(`The server answered ${response.status}`), { response });
  }

  /** Up to the first item, which is all that a retry can repeat. */
  const [begin, spec] = queue.prepare(
    async (context): Promise<Begun> => {
      const { signal } = context;
      const returned = fn(context);
      // An SDK's list may be both a promise of its first page and an iterable of all items, which meets the same error.
      if (returned instanceof Promise) returned.catch(() => {});
      const given = isAsyncSource(returned) ? returned : await returned;
      const response = isResponse(given) ? given : undefined;
      const source = open(response ? bodyOf(response, context) : given);
      let closing: Promise<unknown> | undefined;
      const close = (): Promise<unknown> => {
        closing ??= closeQuietly(() => source);
        return closing;
      };
      closers.set(context, close);
      signal.addEventListener('abort', close);
      throwIfAborted(signal);
      const first = await source.next();
      return {
        source,
        first,
        [IS_EMPTY]: first.done === true,
        ...(response && { status: response.status, headers: response.headers }),
      };
    },
    options,
    { fn },
  );

  async function run(context: TaskContext): Promise<void> {
    const attempt = attemptOf(context);
    latest = attempt;
    discard(refused);
    refused = undefined;
    let step: Step | undefined;
    try {
      const { source, first } = (await begin(context)) as Begun;
      for (step = first; !step.done && isCurrent(attempt); step = await source.next()) {
        attempt.task.extend().isFinal = true;
        queue.restartTimeout(attempt, false);
        asks.shift()?.(step);
        if (asks.length === 0) {
          await new Promise((resolve) => {
            resume = resolve;
          });
        }
        resume = undefined;
        if (isLeft || !isCurrent(attempt)) break;
        queue.restartTimeout(attempt, true);
      }
    } finally {
      if (!step?.done) {
        queue.restartTimeout(attempt, true);
        await closers.get(context)?.();
      }
    }
  }

  function answer(): Promise<Step> {
    const failure = isLeft ? undefined : ending;
    ending = 'told';
    return typeof failure === 'object' ? Promise.reject(failure.error) : Promise.resolve(DONE);
  }

  function end(how: NonNullable<typeof ending>): void {
    ending = how;
    const { response, cause } = Object(typeof how === 'object' && how.error);
    if (refused !== (response ?? cause?.response)) discard(refused);
    resume?.();
    for (const ask of asks.splice(0)) ask(answer());
  }

  const iterator: AsyncIterableIterator<unknown> = {
    [Symbol.asyncIterator]: () => iterator,
    next() {
      if (ending || isLeft) return answer();
      return new Promise((resolve) => {
        asks.push(resolve);
        resume?.();
        if (isPushed) return;
        isPushed = true;
        try {
          caller = queue.push(run, spec);
          caller.promise.then(
            () => end('told'),
            (error) => end({ error }),
          );
        } catch (error) {
          end({ error });
        }
      });
    },
    async return() {
      isLeft = true;
      const reason = new CancelledError('The stream was left');
      // Between two items it simply ends. Any other time, it is waiting for something that may never come.
      if (resume && asks.length === 0) {
        if (latest && isCurrent(latest)) abortAttempt(latest, reason);
        resume();
      } else if (caller) queue.leave([caller], reason);
      await caller?.promise.catch(() => {});
      return DONE;
    },
  };
  return iterator;
}

/** Checks the arguments at once; the task is pushed when iteration begins. */
export function stream(core: Core, fn: unknown, options: unknown): AsyncIterable<unknown> {
  const { dedupe: _, replace: __, ...checks } = core.taskChecks as Record<string, unknown>;
  return iterate(core, callable<TaskFn>(fn, 'fn'), readSpec(options, 'call', checks));
}
