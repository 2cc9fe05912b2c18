import { configDefaults, defineConfig } from 'vitest/config';

const shared = { testTimeout: 60_000, hookTimeout: 60_000, maxConcurrency: 10 };

export default defineConfig({
  test: {
    projects: [
      {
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
