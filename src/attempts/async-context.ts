import { type AsyncContext, IS_REQUEST_BOUND, presentContext } from '../platform.js';
import type { Timer } from '../time/timer.js';
import { type Pending, requestContext } from './request-context.js';

/** Notes the present context as the task's, unless it has one, `keepContext` is off or the runtime has none. */
export function keepAsyncContext(
  task: Pending & { asyncContext: AsyncContext | undefined },
  keepContext: boolean,
  timer: Timer,
): void {
  if (IS_REQUEST_BOUND) task.asyncContext ??= requestContext(task, timer);
  else if (keepContext) task.asyncContext ??= presentContext();
}

/** Runs the work now, in the caller's context if one was noted. A request's context can only be entered later. */
export function inContextOf({ asyncContext }: { asyncContext: AsyncContext | undefined }, work: () => void): void {
  if (asyncContext && !IS_REQUEST_BOUND) asyncContext.runInAsyncScope(work, undefined, undefined);
  else work();
}
