import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { expect, test } from 'vitest';

async function bundleOf(names) {
  const stdin = { contents: `export { ${names} } from './dist/index.js'`, resolveDir: '.' };
  const [file] = (await build({ stdin, bundle: true, minify: true, format: 'esm', write: false, logLevel: 'error' }))
    .outputFiles;
  return { code: file.text, gzipped: gzipSync(file.contents, { level: 9 }).length };
}

test('a queue with one policy is at most 38 kB gzipped, and has no pool in it', async () => {
  const { code, gzipped } = await bundleOf('createQueue, slidingWindow');
  expect(gzipped).toBeLessThanOrEqual(38_000);
  expect([code.includes('The queue is full'), code.includes('The pool')]).toEqual([true, false]);
});

test('a bundler takes the limiter without the queue', async () => {
  const { code, gzipped } = await bundleOf('createLimiter, slidingWindow');
  expect(gzipped).toBeLessThanOrEqual(10_000);
  expect(code).not.toMatch(/EventEmitter|The queue is full/);
});
