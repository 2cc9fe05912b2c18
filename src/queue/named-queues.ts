import { nameOrNumber, show } from '../checks.js';
import { processWide } from '../process-wide.js';
import { readOptions } from '../read-options.js';
import { liveChecks, queueChecks } from './options.js';
import { makeQueue } from './queue.js';
import type { Queue, QueueOptions } from './types.js';

/** A queue, and the names of the options that it has been given. */
interface Named {
  queue: Queue;
  given: Set<string>;
}

function registry(): Map<string, Named> {
  return processWide('namedQueues', () => new Map());
}

/** Applies the options that the queue does not have yet, so that its limits do not depend on who asked for it first. */
function complete({ queue, given }: Named, options: Record<string, unknown>): Queue {
  const missing = Object.keys(options).filter((name) => !given.has(name));
  const fixed = missing.find((name) => !Object.hasOwn(liveChecks, name));
  if (fixed)
    throw new TypeError(`The queue ${show(queue.name)} exists already, so ${fixed} must come with its first get`);
  if (missing.length > 0) queue.configure(Object.fromEntries(missing.map((name) => [name, options[name]])));
  for (const name of missing) given.add(name);
  return queue;
}

/** Named queues for the whole process. A closed one is removed once it has ended. */
export const queues = {
  /** The queue of this name. Each option applies the first time that it is given; use `configure` to change one. */
  get(name: string | number, options?: QueueOptions): Queue {
    const all = registry();
    // Checked even if they will not be used, so that a typo does not depend on who came first.
    const given = readOptions(options, queueChecks);
    const id = nameOrNumber(name, 'name');
    const existing = all.get(id);
    if (existing) return complete(existing, given);
    const queue = makeQueue({ name: id, ...given }, undefined, () => {
      if (all.get(id)?.queue === queue) all.delete(id);
    });
    all.set(id, { queue, given: new Set(Object.keys(given)) });
    return queue;
  },

  /** The names of the live queues, oldest first. */
  names(): string[] {
    return [...registry().keys()];
  },
};
