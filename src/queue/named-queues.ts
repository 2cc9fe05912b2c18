import { nameOrNumber } from '../checks.js';
import { processWide } from '../process-wide.js';
import { plainOptions, readOptions } from '../read-options.js';
import { queueChecks } from './options.js';
import { makeQueue } from './queue.js';
import type { Queue, QueueOptions } from './types.js';

function registry(): Map<string, Queue> {
  return processWide('queues', () => new Map());
}

/** Named queues for the whole process. A closed one is removed once it has ended. */
export const queues = {
  /** The queue of this name. `options` apply only if it has to be made; use `configure` to change one. */
  get(name: string | number, options?: QueueOptions): Queue {
    const all = registry();
    const given = plainOptions(options, queueChecks);
    // Checked even if they will not be used, so that a typo does not depend on who came first.
    readOptions(given, queueChecks);
    const id = nameOrNumber(name, 'name');
    const existing = all.get(id);
    if (existing) return existing;
    const queue = makeQueue({ ...given, name: given.name ?? id }, undefined, () => {
      if (all.get(id) === queue) all.delete(id);
    });
    all.set(id, queue);
    return queue;
  },

  /** The names of the live queues, oldest first. */
  names(): string[] {
    return [...registry().keys()];
  },
};
