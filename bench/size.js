import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { table } from './report.js';

const row = table('Size, bundled for a browser', 'Import', 'Minified', 'Gzipped');
const imports = {
  '`createQueue` and `slidingWindow`': "export { createQueue, slidingWindow } from '../dist/index.js'",
  '`createLimiter` and `slidingWindow`': "export { createLimiter, slidingWindow } from '../dist/index.js'",
  'All of the core': "export * from '../dist/index.js'",
  '`limitFetch`': "export { limitFetch } from '../dist/http.js'",
  '`createHttpQueue` and `weightedWindow`':
    "export { weightedWindow } from '../dist/index.js'; export { createHttpQueue } from '../dist/http.js'",
  'p-queue': "export { default } from 'p-queue'",
  "Bottleneck's light build": "export { default } from 'bottleneck/light.js'",
};
for (const [name, contents] of Object.entries(imports)) {
  const stdin = { contents, resolveDir: fileURLToPath(new URL('.', import.meta.url)) };
  const [{ contents: code }] = (
    await build({ stdin, bundle: true, minify: true, format: 'esm', write: false, logLevel: 'error' })
  ).outputFiles;
  row(name, ...[code, gzipSync(code, { level: 9 })].map(({ length }) => `${(length / 1000).toFixed(1)} kB`));
}
