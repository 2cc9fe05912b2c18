import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { Server, ServerCredentials, status } from '@grpc/grpc-js';
import { transform } from 'esbuild';
import express from 'express';
import { describe, expect, onTestFinished, test } from 'vitest';
import { serve } from '../support/http-servers.js';
import { deadLinksIn } from '../support/links.js';

const snippetsOf = (page) => [...readFileSync(page, 'utf8').matchAll(/^```ts\n(.*?)^```/gms)].map(([, code]) => code);

/** Stands for api.example.com. With `refusesFirst`, it is closed for a second. */
async function startApi(refusesFirst) {
  const arrivals = [];
  const event = (data) => `data: ${JSON.stringify(data)}\n\n`;
  const asked = new Set();
  const isFirst = ({ path }) => !asked.has(path) && asked.add(path);
  const app = express()
    .use(express.json(), (_request, response, next) => {
      arrivals.push(performance.now());
      if (refusesFirst && arrivals.at(-1) < arrivals[0] + 1000) response.set('retry-after', '1').sendStatus(429);
      else next();
    })
    .get('/users/:id', ({ params }, response) => response.json({ id: Number(params.id) }))
    .get('/closed', (_request, response) => response.set('retry-after', '60').sendStatus(429))
    .post('/rpc', (request, response) => response.json(isFirst(request) ? { error: { code: -32005 } } : { result: 7 }))
    .get('/proxied', (request, response) => response.sendStatus(isFirst(request) ? 403 : 200))
    .post('/orders', (request, response) => response.sendStatus(isFirst(request) ? 409 : 201))
    .post('/ask', (_request, response) => response.set('x-tokens-used', '7').end('Hi'))
    .post('/v1/chat/completions', ({ body }, response) => {
      const message = { content: 'Hello' };
      if (!body.stream) return response.json({ choices: [{ message }] });
      response
        .type('text/event-stream')
        .end(event({ choices: [{ delta: message }] }) + event({ choices: [], usage: { total_tokens: 7 } }));
    });
  const { url, stop } = await serve(app);
  onTestFinished(stop);
  return { url, arrivals };
}

/** A gRPC server that refuses its first call. */
async function startGrpc() {
  const server = new Server();
  let calls = 0;
  const echo = (call, done) => (calls++ === 0 ? done({ code: status.RESOURCE_EXHAUSTED }) : done(null, call.request));
  server.register('/Echo/Say', echo, Buffer.from, String, 'unary');
  onTestFinished(() => server.forceShutdown());
  return promisify(server.bindAsync).call(server, '127.0.0.1:0', ServerCredentials.createInsecure());
}

/** CommonJS has no top-level `await`, so all but the imports goes into a function. */
async function asCommonJs(script) {
  const imports = /^import .*?;\n/gms;
  const wrapped = `${script.match(imports).join('')}(async () => {\n${script.replace(imports, '')}})();`;
  return (await transform(wrapped, { format: 'cjs' })).code;
}

/** Runs a snippet inside the package, so that its name resolves, and checks the output that its comments promise. */
async function run(code, { refusesFirst = false, extension = 'mjs' } = {}) {
  const { url, arrivals } = await startApi(refusesFirst);
  mkdirSync('test/process/.snippets', { recursive: true });
  const cwd = mkdtempSync(resolve('test/process/.snippets/run-'));
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  const local = code.includes(':50051') ? code.replace('50051', await startGrpc()) : code;
  const { code: script } = await transform(local.replaceAll('https://api.example.com', url), { loader: 'ts' });
  writeFileSync(join(cwd, `snippet.${extension}`), extension === 'cjs' ? await asCommonJs(script) : script);
  const env = { ...process.env, no_proxy: '127.0.0.1', NO_COLOR: '1' };
  const { stdout, stderr } = await promisify(execFile)(process.execPath, [`snippet.${extension}`], { cwd, env });
  const promised = [...code.matchAll(/console\.log\(.*; \/\/ (.*)/g)].map(([, text]) => text);
  expect(stdout.split('\n')).toEqual(expect.arrayContaining(promised));
  return { stdout, stderr, promised, arrivals };
}

describe.each(['mjs', 'cjs'])('as .%s', (extension) => {
  test("the README's first example survives a 429 with Retry-After", async () => {
    const { promised, arrivals } = await run(snippetsOf('README.md')[0], { refusesFirst: true, extension });
    expect([promised, arrivals.length]).toEqual([['[ 200, 200, 200 ]'], 6]);
  });

  describe.each(['docs/guide.md', 'docs/recipes.md', 'docs/quotas.md'])('%s', (page) => {
    test.each(snippetsOf(page).map((code, index) => [index + 1, code]))(
      'snippet %d prints what it says',
      async (_index, code) => {
        const { promised, stderr } = await run(code, { extension });
        expect([promised.length > 0, stderr]).toEqual([true, '']);
      },
    );
  });
});

test("the manual's test for node:test passes", async () => {
  const { stdout } = await run(snippetsOf('docs/testing.md').find((code) => code.includes('node:test')));
  expect(stdout).toMatch(/pass 1$/m);
});

test('every link of the manual leads somewhere', () => {
  expect(deadLinksIn('.')).toEqual([]);
});
