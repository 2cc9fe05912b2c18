import { defineConfig } from 'tsup';

export default defineConfig({
  entry: { index: 'src/index.ts' },
  format: ['esm', 'cjs'],
  target: 'es2022',
  platform: 'neutral',
  // `Queue` and `Permit` work with `using`, whose types a user's tsconfig may not include.
  dts: { banner: '/// <reference lib="esnext.disposable" />' },
  clean: true,
});
