import { availableParallelism } from 'node:os';
import { configDefaults, defineConfig } from 'vitest/config';
import { findProgram } from './test/support/programs.js';

/** These take a minute or more between them, and seldom fail alone. */
const LONG = [
  'process/{examples,manual,memory}',
  'http/causes',
  'simulation/{isolation,outages,retry-loop}',
  '{redis,postgres}/contract',
];

// Where a real PostgreSQL is tested, the same contract on PGlite can wait for the long run.
if (findProgram('postgres')) LONG.push('postgres/pglite');

/** These mostly wait for real servers. They run side by side, and after the others, which would starve them of CPU. */
const REAL_CLOCK = [
  'bullmq/*',
  'http/{applied-once,http-queue,listening,other-requests,real-servers,same-request}',
  'redis/{faults,fleet,real-load,shared-limits,upstash-ratelimit}',
  'postgres/faults',
  'sqlite/sqlite',
];

/** These need the runtimes in test/runtimes/package.json, which are too heavy for every contributor's install. */
const RUNTIMES = ['runtimes/*'];

const files = (patterns) => patterns.map((pattern) => `test/${pattern}.test.ts`);

const project = (name, groupOrder, maxWorkers, include, exclude = []) => ({
  test: {
    name,
    include: files(include),
    exclude: [...configDefaults.exclude, ...files(exclude)],
    setupFiles: ['test/support/set-up.ts'],
    sequence: { groupOrder },
    maxWorkers,
    maxConcurrency: 10,
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
});

const cores = availableParallelism();

export default defineConfig({
  test: {
    projects: [
      project('main', 0, cores, ['**/*'], [...LONG, ...REAL_CLOCK, ...RUNTIMES]),
      project('real-clock', 1, cores + 1, REAL_CLOCK),
      project('long', 2, cores, LONG),
      project('runtimes', 3, 1, RUNTIMES),
    ],
  },
});
