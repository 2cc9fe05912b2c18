import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { Server, ServerCredentials, status } from '@grpc/grpc-js';
import { transform } from 'esbuild';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { describe, expect, onTestFinished, test } from 'vitest';
import { serve } from '../support/http-servers.js';
import { deadLinksIn } from '../support/links.js';
import { startPostgres } from '../support/postgres.js';
import { isMissing, startRedis } from '../support/programs.js';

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
    .post('/orders', express.text(), ({ body }, response) =>
      response.sendStatus({ broken: 502, invalid: 422 }[body] ?? 201),
    )
    .post('/rpc', (request, response) => response.json(isFirst(request) ? { error: { code: -32005 } } : { result: 7 }))
    .get('/silent', rateLimit({ limit: 10, windowMs: 500, legacyHeaders: false }), (_request, response) =>
      response.end(),
    )
    .get('/v1/customers', (request, response) => {
      const isLast = 'starting_after' in request.query;
      if (isLast && isFirst(request)) return response.set('retry-after', '1').sendStatus(429);
      response.json({ object: 'list', data: [{ id: isLast ? 'b' : 'a' }], has_more: !isLast });
    })
    .post('/ask', (_request, response) => response.set('x-tokens-used', '7').end('Hi'))
    .post('/v1/chat/completions', ({ body }, response) => {
      const message = { content: 'Hello' };
      if (!body.stream) return response.json({ choices: [{ message }] });
      response
        .type('text/event-stream')
        .end(event({ choices: [{ index: 0, delta: message }] }) + event({ choices: [], usage: { total_tokens: 7 } }));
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

/** The snippet, with each address in it changed to that of a server on loopback. */
async function onLoopback(code, url) {
  async function portOf(start) {
    const { port, stop } = await start();
    onTestFinished(stop);
    return port;
  }
  const changes = {
    'https://api.example.com': () => url,
    "host: 'api.example.com'": () => `host: '127.0.0.1', protocol: 'http', port: ${new URL(url).port}`,
    50051: startGrpc,
    6379: () => portOf(startRedis),
    'new Redis()': async () => `new Redis(${await portOf(startRedis)}, '127.0.0.1')`,
    'Pool({': async () => `Pool({ host: '127.0.0.1', user: 'postgres', port: ${await portOf(startPostgres)},`,
  };
  let local = code;
  for (const [text, change] of Object.entries(changes))
    if (code.includes(text)) local = local.replaceAll(text, await change());
  expect(local).not.toMatch(/https:|\.com\b/);
  return local;
}

/** CommonJS has no top-level `await`, so all but the imports goes into a function. */
async function asCommonJs(script) {
  const imports = /^import .*?;\n/gms;
  const wrapped = `${script.match(imports).join('')}(async () => {\n${script.replace(imports, '')}})();`;
  return (await transform(wrapped, { format: 'cjs' })).code;
}

/** Inside the package, so that its name resolves. */
function newFolder() {
  mkdirSync('test/process/.snippets', { recursive: true });
  const folder = mkdtempSync(resolve('test/process/.snippets/run-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return folder;
}

/** Runs a snippet, and checks the output that its comments promise. */
async function run(code, { refusesFirst = false, extension = 'mjs', api = undefined } = {}) {
  const { url, arrivals } = api ?? (await startApi(refusesFirst));
  const cwd = newFolder();
  const { code: script } = await transform(await onLoopback(code, url), { loader: 'ts' });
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

  const pages = readdirSync('docs').filter(
    (name) => name.endsWith('.md') && name !== 'testing.md' && snippetsOf(`docs/${name}`).length > 0,
  );
  describe.each(pages)('%s', (page) => {
    for (const [index, code] of snippetsOf(`docs/${page}`).entries()) {
      const skip = /ioredis|bullmq/.test(code)
        ? isMissing('redis-server')
        : code.includes("'pg'") && isMissing('postgres');
      test(`snippet ${index + 1} prints what it says`, { skip }, async () => {
        expect((await run(code, { extension })).stderr).toBe('');
      });
    }
  });
});

describe('the recipes beside trouble', () => {
  const recipeWith = (part) => snippetsOf('docs/recipes.md').find((code) => code.includes(part));
  async function start(handler) {
    const api = await serve(handler);
    onTestFinished(api.stop);
    return api;
  }

  /** Asks the web handler for each group of ids at once. Gives the statuses, and the ids that reached the server. */
  async function handle(groups, answer) {
    const seen = [];
    const api = await start(({ url }, response) => {
      seen.push(Number(url.split('/').at(-1)));
      answer(seen.at(-1), response);
    });
    const driver = `for (const ids of ${JSON.stringify(groups)}) {
      const responses = await Promise.all(ids.map((id) => handle(new Request('http://localhost/users/' + id))));
      console.log(responses.map(({ status }) => status).join());
    }`;
    const { stdout } = await run(recipeWith('function handle') + driver, { api });
    return { statuses: stdout.trim().split('\n').slice(1), seen };
  }
  const ids = (from) => Array.from({ length: 10 }, (_, index) => from + index);
  const ten = (status) => Array(10).fill(status).join();

  test("the web handler's other records are served beside a bad one", async () => {
    const { statuses } = await handle([Array(10).fill(7), ids(10)], (id, response) =>
      response.writeHead(id === 7 ? 502 : 200).end(),
    );
    expect(statuses[0]).toMatch(/^(50[23],?){10}$/);
    expect(statuses[1]).toBe(ten(200));
  });

  test.each([
    ['is down', (response) => response.destroy()],
    ['hangs', () => {}],
  ])('the web handler answers while the server %s, and spares it', async (_kind, fail) => {
    const { statuses, seen } = await handle([ids(10), ids(20), ids(30)], (id, response) =>
      id === 1 ? response.end() : fail(response),
    );
    expect(statuses).toEqual([ten(503), ten(503), ten(503)]);
    expect(seen.filter((id) => id >= 30).length).toBeLessThan(3);
  });

  test('the job lists as unknown all that a failing server has read, and the rest as not applied', async () => {
    const read = [];
    const api = await start(async (request, response) => {
      read.push(await text(request));
      response.destroy();
    });
    const job = recipeWith('fateOf')
      .replace(/\['tea'.*\]/, JSON.stringify(ids(10).concat(ids(20)).map(String)))
      .replace('concurrency: 4', '$&, outage: { wait: 0 }')
      .replace(/console.log.*/, 'console.log(JSON.stringify(orders));');
    const { applied, notApplied, unknown } = JSON.parse((await run(job, { api })).stdout);
    expect([applied, unknown, notApplied.length]).toEqual([[], read.sort(), 20 - read.length]);
    expect(notApplied.length).toBeGreaterThan(5);
  });
});

test("the manual's test for vitest passes", async () => {
  const root = newFolder();
  writeFileSync(join(root, 'manual.test.ts'), snippetsOf('docs/testing.md')[0]);
  writeFileSync(join(root, 'vitest.config.js'), 'export default {};');
  const args = [resolve('node_modules/vitest/vitest.mjs'), 'run', '--reporter=json'];
  const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: root });
  expect(JSON.parse(stdout)).toMatchObject({ numPassedTests: 1, success: true });
});

test("the manual's test for node:test passes", async () => {
  const { stdout } = await run(snippetsOf('docs/testing.md').find((code) => code.includes('node:test')));
  expect(stdout).toMatch(/pass 1$/m);
});

test('every link of the manual leads somewhere', () => {
  expect(deadLinksIn('.')).toEqual([]);
});
