import type { AsyncContext } from '../task/task.js';
import { IS_REQUEST_BOUND } from '../time/request-bound.js';
import type { Timer } from '../time/timer.js';
import { type Pending, requestContext } from './request-context.js';

interface Host {
  process?: {
    getBuiltinModule?(
      name: string,
    ): { AsyncResource?: new (type: string, options: object) => AsyncContext } | undefined;
  };
}

// Not an import, so that bundlers for browsers see nothing to resolve.
const AsyncResource = (globalThis as Host).process?.getBuiltinModule?.('node:async_hooks')?.AsyncResource;

/** Node's own stand-in for no options has no prototype, and is slow to read. */
const DEFAULTS = {};

/** Notes the present context as the task's, unless it has one, `keepContext` is off or the runtime has none. */
export function keepAsyncContext(
  task: Pending & { asyncContext: AsyncContext | undefined },
  keepContext: boolean,
  timer: Timer,
): void {
  if (IS_REQUEST_BOUND) task.asyncContext ??= requestContext(task, timer);
  else if (AsyncResource && keepContext) task.asyncContext ??= new AsyncResource('paceline', DEFAULTS);
}
