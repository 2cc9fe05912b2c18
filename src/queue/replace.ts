import { attemptOf } from '../attempts/context.js';
import { SteadyMap } from '../collections/steady-map.js';
import { type Author, type ReplacingOperations, ReplacingTask } from '../scheduler/replacing-task.js';
import { replacingOperations } from '../scheduler/sharing-operations.js';
import type { Run } from '../task/task.js';
import type { Operations, TaskFn } from './core.js';
import { nameOfWork } from './dedupe.js';

/** The pushes with one `replace` value. */
interface Series {
  latest?: ReplacingTask;
  /** The attempts that hold a slot. One that has timed out may still be among them. */
  readonly running: Set<Run>;
}

/** Lets a push take the place of a waiting one with its `replace` value, and keeps it from running beside an older one. */
export class Replace {
  readonly #queue: Operations;
  readonly #sharing: ReplacingOperations;
  readonly #series = new SteadyMap<string, Series>();

  constructor(queue: Operations) {
    this.#queue = queue;
    this.#sharing = queue.forSharing(replacingOperations);
  }

  /** Throws as `Scheduler.create` does. */
  push(caller: Author): void {
    const queue = this.#queue;
    const { spec } = caller;
    if (spec.terms.dedupe !== undefined) throw new TypeError('A task takes dedupe or replace, and not both');
    const name = nameOfWork(spec, spec.terms.replace);
    const known = this.#series.get(name);
    // A caller that the queue will refuse replaces nobody.
    const mayReplace = known && !(queue.misfit(spec) || spec.terms.signal?.aborted || queue.isClosed());
    const series: Series = mayReplace ? known : { running: new Set() };
    const { latest, running } = series;
    if (latest?.attempt) running.add(latest.attempt);
    if (latest?.isWaiting) {
      queue.together(() => latest.replace(caller, running.size > 0));
      return;
    }
    let before = latest;
    const forgetIfOver = (): void => {
      if (series.latest?.isOver && running.size === 0 && this.#series.get(name) === series) this.#series.delete(name);
    };
    const run: TaskFn = (context) => {
      running.add(attemptOf(context));
      return shared.run(context);
    };
    const shared: ReplacingTask = new ReplacingTask(this.#sharing, run, spec, {
      divide: (result) => queue.copies(result, shared.callers.size),
      ended() {
        // The newest task has left while it waited, and the one before it may yet be retried.
        if (series.latest === shared && before && !before.isOver) series.latest = before;
        before = undefined;
        forgetIfOver();
      },
      handOver() {
        const newer = series.latest !== shared && series.latest?.isWaiting ? series.latest : undefined;
        newer?.takeCallersOf(shared);
        return newer !== undefined;
      },
      freed(attempt) {
        running.delete(attempt);
        if (running.size === 0) series.latest?.release();
        forgetIfOver();
      },
    });
    series.latest = shared;
    if (!known) this.#series.add(name, series);
    shared.start(caller, running.size > 0);
  }
}
