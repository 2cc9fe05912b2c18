import { isCurrent } from '../attempts/attempt.js';
import { attemptOf } from '../attempts/context.js';
import { callable, invalid, isObject } from '../checks.js';
import { CancelledError } from '../errors.js';
import type { QueueTask } from '../scheduler/scheduler.js';
import type { TaskContext } from '../task/task.js';
import type { Core, TaskFn } from './core.js';
import { readSpec } from './options.js';

type Step = IteratorResult<unknown, unknown>;

interface Source {
  next(): Promise<Step>;
  close(): Promise<unknown>;
}

/** A source, read up to its first item. paceline/http learns from the `status` and `headers` of a response. */
interface Begun extends Partial<Pick<Response, 'status' | 'headers'>> {
  source: Source;
  first: Step;
}

const DONE = { done: true, value: undefined } as const;

function isResponse(value: unknown): value is Response {
  return isObject(value) && typeof value.ok === 'boolean' && 'body' in value;
}

/** An error page must not pass for the stream. With the response on the error, paceline/http can judge it. */
function bodyOf(response: Response): unknown {
  if (!response.ok) throw Object.assign(new Error(`The server answered ${response.status}`), { response });
  return response.body ?? (async function* () {})();
}

function open(value: unknown): Source {
  const given = (isObject(value) ? value : {}) as Partial<
    ReadableStream & AsyncIterable<unknown> & { controller: Partial<AbortController>; destroy(): void }
  >;
  const reader = given.getReader?.() as ReadableStreamDefaultReader | undefined;
  if (reader) return { next: () => reader.read() as Promise<Step>, close: () => reader.cancel() };
  const iterator = given[Symbol.asyncIterator]?.();
  if (!iterator) throw invalid("The result of stream's fn", 'an async iterable, a ReadableStream or a Response', value);
  return {
    next: () => iterator.next(),
    async close() {
      const closing = iterator.return?.();
      // A generator answers `return` only after the item under way. These end a Node stream or an SDK's even so.
      given.destroy?.();
      given.controller?.abort?.();
      await closing;
    },
  };
}

/** One pass over a stream, which is one task: it reads an item whenever the consumer has asked for one. */
function iterate(
  { scheduler, prepare }: Core,
  fn: TaskFn,
  options: ReturnType<typeof readSpec>,
): AsyncIterableIterator<unknown> {
  /** The consumer's unanswered calls of `next`. */
  const asks: ((step: Step | Promise<Step>) => void)[] = [];
  let task: QueueTask | undefined;
  /** Set while the task waits for the consumer. */
  let resume: ((value?: unknown) => void) | undefined;
  let isLeft = false;
  let ending: { error: unknown } | 'told' | undefined;
  const closers = new WeakMap<TaskContext, () => Promise<unknown>>();

  /** Up to the first item, which is all that a retry can repeat. */
  const [begin, spec] = prepare(
    async (context): Promise<Begun> => {
      const { signal } = context;
      const given = await fn(context);
      const response = isResponse(given) ? given : undefined;
      const source = open(response ? bodyOf(response) : given);
      let closing: Promise<unknown> | undefined;
      const close = (): Promise<unknown> => {
        closing ??= source.close().catch(() => {});
        return closing;
      };
      closers.set(context, close);
      signal.addEventListener('abort', close);
      signal.throwIfAborted();
      return {
        source,
        first: await source.next(),
        ...(response && { status: response.status, headers: response.headers }),
      };
    },
    options,
    fn,
  );

  async function run(context: TaskContext): Promise<void> {
    const attempt = attemptOf(context);
    let step: Step | undefined;
    try {
      const { source, first } = (await begin(context)) as Begun;
      for (step = first; !step.done && isCurrent(attempt); step = await source.next()) {
        attempt.task.extend().isFinal = true;
        scheduler.restartTimeout(attempt, false);
        asks.shift()?.(step);
        if (asks.length === 0) {
          await new Promise((resolve) => {
            resume = resolve;
          });
        }
        resume = undefined;
        if (isLeft || !isCurrent(attempt)) break;
        scheduler.restartTimeout(attempt, true);
      }
    } finally {
      if (!step?.done) {
        scheduler.restartTimeout(attempt, true);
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
        if (task) return;
        try {
          task = scheduler.create(run, spec);
          task.detach().then(
            () => end('told'),
            (error) => end({ error }),
          );
          scheduler.admit(task);
        } catch (error) {
          end({ error });
        }
      });
    },
    async return() {
      isLeft = true;
      // Between two items it simply ends. Any other time, it is waiting for something that may never come.
      if (resume && asks.length === 0) resume();
      else if (task) scheduler.abort([task], new CancelledError('The stream was left'));
      await task?.promise.catch(() => {});
      return DONE;
    },
  };
  return iterator;
}

/** Checks the arguments at once; the task is pushed when iteration begins. */
export function stream(core: Core, fn: unknown, options: unknown): AsyncIterable<unknown> {
  const { dedupe: _, ...checks } = core.taskChecks as { dedupe?: unknown };
  return iterate(core, callable<TaskFn>(fn, 'fn'), readSpec(options, 'call', checks));
}
