import { transform } from 'esbuild';
import { configDefaults, defineConfig } from 'vitest/config';
import { shortNames } from './build/short-names.js';

/** The source is tested with the names that it ships with, so one that must not be shortened fails a test. */
const asShipped = {
  name: 'short-names',
  enforce: 'post',
  transform: (code, id) =>
    id.startsWith(`${import.meta.dirname}/src/`)
      ? transform(code, { ...shortNames, sourcemap: true, sourcefile: id })
      : undefined,
};

const shared = { testTimeout: 60_000, hookTimeout: 60_000, maxConcurrency: 10 };

export default defineConfig({
  test: {
    projects: [
      {
        plugins: [asShipped],
        test: {
          ...shared,
          name: 'main',
          include: ['test/**/*.test.ts'],
          exclude: [...configDefaults.exclude, 'test/runtimes/**'],
        },
      },
      // Needs the runtimes in test/runtimes/package.json, which are too heavy for every contributor's install.
      { test: { ...shared, name: 'runtimes', include: ['test/runtimes/*.test.ts'] } },
    ],
  },
});
