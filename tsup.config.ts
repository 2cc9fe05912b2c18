import { copyFile } from 'node:fs/promises';
import { defineConfig } from 'tsup';

export default defineConfig({
  entry: {
    index: 'src/index.ts',
    http: 'src/http/index.ts',
    redis: 'src/redis/index.ts',
    sqlite: 'src/sqlite/index.ts',
    bullmq: 'src/bullmq/index.ts',
    otel: 'src/otel/index.ts',
  },
  format: ['esm', 'cjs'],
  target: 'es2022',
  platform: 'neutral',
  // `Queue` and `Permit` work with `using`, whose types a user's tsconfig may not include.
  dts: { banner: '/// <reference lib="esnext.disposable" />' },
  clean: true,
  // Built into paceline/http, so that it needs no second install and users of the core do not get it.
  noExternal: ['structured-headers'],
  onSuccess: () => copyFile('node_modules/structured-headers/LICENSE', 'dist/structured-headers.LICENSE'),
});
