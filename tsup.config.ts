import { readFileSync } from 'node:fs';
import { copyFile, readdir, rm } from 'node:fs/promises';
import { defineConfig } from 'tsup';

const entry = {
  index: 'src/index.ts',
  http: 'src/http/index.ts',
  redis: 'src/redis/index.ts',
  postgres: 'src/postgres/index.ts',
  shared: 'src/shared/index.ts',
  sqlite: 'src/sqlite/index.ts',
  bullmq: 'src/bullmq/index.ts',
  otel: 'src/otel/index.ts',
};

/**
 * A bundler cannot shorten the names of properties, since it does not know which are public. These are not, and shortening
 * them here takes 2 kB off a user's bundle. The source maps keep the long ones.
 */
const internalNames = readFileSync('internal-names.txt', 'utf8').trim().split(/\s+/);

export default defineConfig({
  // One more entry puts what the limiter needs in chunks of its own, so that a bundler can drop the queue's.
  entry: { ...entry, limiter: 'src/limiter/create-limiter.ts' },
  format: ['esm', 'cjs'],
  target: 'es2022',
  platform: 'neutral',
  // `Queue` and `Permit` work with `using`, whose types a user's tsconfig may not include.
  dts: { entry, banner: '/// <reference lib="esnext.disposable" />' },
  clean: true,
  sourcemap: true,
  // The CommonJS entries share one core too. With `treeshake`, Rollup writes their chunks, and keeps the syntax as it is.
  splitting: true,
  treeshake: true,
  // Built into paceline/http, so that it needs no second install and users of the core do not get it.
  noExternal: ['structured-headers'],
  esbuildOptions(options) {
    options.mangleProps = new RegExp(`^(${internalNames.join('|')})$`);
  },
  async onSuccess() {
    await copyFile('node_modules/structured-headers/LICENSE', 'dist/structured-headers.LICENSE');
    for (const file of await readdir('dist')) if (file.startsWith('limiter.')) await rm(`dist/${file}`);
  },
});
