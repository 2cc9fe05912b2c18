import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { serve, startExpress } from '../support/http-servers.js';
import { deadLinksIn } from '../support/links.js';
import { findProgram, freePort, isMissing, startServer } from '../support/programs.js';

const here = fileURLToPath(new URL('.', import.meta.url));
const root = join(here, '../..');
const tool = (name) => join(here, 'node_modules/.bin', name);
const NODE_22 = join(here, 'node_modules/node/bin/node');
const NEWEST_NODE = join(here, 'node_modules/node-newest/bin/node');
const folder = mkdtempSync(join(tmpdir(), 'paceline-'));
const env = { ...process.env, DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1', NEXT_TELEMETRY_DISABLED: '1' };
const run = async (program, args, cwd = folder) => (await promisify(execFile)(program, args, { cwd, env })).stdout;
const ALL_OK = Array(200).fill(200);
const LIMIT = { windowMs: 500, limit: 20, legacyHeaders: false };
const WAYS = ['queue', 'limiter'];
let tarball;

beforeAll(async () => {
  await run('npm', ['pack', '--pack-destination', folder], root);
  tarball = join(folder, readdirSync(folder)[0]);
  cpSync(join(here, 'app'), folder, { recursive: true });
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  await run('npm', ['install', '--prefer-offline', tarball]);
}, 180_000);
afterAll(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));

async function limitedServer() {
  const { url, stop } = await startExpress(LIMIT);
  onTestFinished(stop);
  return url;
}

/** For a browser, so an import of anything from Node fails the build. */
async function bundle(entry) {
  const options = {
    external: ['cloudflare:workers'],
    entryPoints: [join(folder, entry)],
    bundle: true,
    format: 'esm',
    platform: 'browser',
    write: false,
  };
  return (await build(options)).outputFiles[0].text;
}

test('the tarball installs eventemitter3 alone, and passes publint and the check of its types', async () => {
  expect(readdirSync(join(folder, 'node_modules')).filter((name) => !/^[.@]/.test(name))).toEqual([
    'eventemitter3',
    'paceline',
  ]);
  expect(await run(tool('publint'), ['--strict', tarball])).toContain('All good');
  expect(await run(tool('attw'), [tarball])).toContain('No problems found');
});

test('the installed package has its changelog and no dead link, and its stack traces can be read and name the source', async () => {
  const root = join(folder, 'node_modules/paceline');
  const { version } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  expect(readFileSync(join(root, 'CHANGELOG.md'), 'utf8')).toContain(`## ${version}\n`);
  expect(deadLinksIn(root)).toEqual([]);
  for (const load of ["require('paceline')", "(await import('paceline'))"]) {
    const script = `(async () => ${load}.createQueue({ concurrency: 0 }))().catch((error) => console.log(error.stack))`;
    expect(await run(process.execPath, ['--enable-source-maps', '-e', script])).toMatch(/src.queue.queue\.ts:\d+/);
    expect(await run(process.execPath, ['-e', script])).toMatch(/readOptions .*\n.*at makeQueue /);
  }
});

test('the last commit installs from a git URL', { timeout: 300_000 }, async () => {
  const project = mkdtempSync(join(folder, 'from-git-'));
  writeFileSync(join(project, 'package.json'), '{}');
  await run('npm', ['install', '--prefer-offline', `git+file://${root}`], project);
  const script =
    "require('paceline').createQueue().push(() => 42).then(console.log); console.log(require.resolve('paceline'))";
  expect(await run(process.execPath, ['-e', script], project)).toMatch(/from-git-.*\n.*42/);
});

test.each([
  ['the Node that runs the tests, ESM', process.execPath, 'esm.js'],
  ['the Node that runs the tests, CJS', process.execPath, 'cjs.cjs'],
  ['Node 22, ESM', NODE_22, 'esm.js'],
  ['Node 22, CJS', NODE_22, 'cjs.cjs'],
  ['the newest Node, ESM', NEWEST_NODE, 'esm.js'],
  ['the newest Node, CJS', NEWEST_NODE, 'cjs.cjs'],
  ['Bun', tool('bun'), 'esm.js'],
  ['Deno', tool('deno'), 'run --allow-net=127.0.0.1 esm.js'],
])('the main job in %s', async (_name, program, args) => {
  expect(JSON.parse(await run(program, [...args.split(' '), await limitedServer()]))).toEqual(ALL_OK);
});

test.each([
  ['the newest Node', NEWEST_NODE, [], true],
  ['Bun', tool('bun'), [], false],
  ['Deno', tool('deno'), ['run', '--allow-net=127.0.0.1'], false],
])('%s retries after a refused connection what is known to be safe', async (_name, program, args, hears) => {
  const printed = await run(program, [...args, 'unreachable.js', `http://127.0.0.1:${await freePort()}/`]);
  const ifHeard = hears ? { write: 2, unknownFunction: 4 } : { write: 1, unknownFunction: 1 };
  expect(JSON.parse(printed)).toEqual({ read: 2, writeThatFollowsNoRedirect: 2, wrappedRead: 4, ...ifHeard });
});

test.each([
  ['node:sqlite', NODE_22, ['node_modules/vitest/vitest.mjs', 'run', '--project', 'main']],
  ['bun:sqlite', tool('bun'), ['test']],
])('%s passes the contract, and keeps a quota across runs', async (library, program, runner) => {
  const options = { cwd: root, env: { ...env, SQLITE_LIBRARY: library, NO_COLOR: '1' } };
  const contract = await promisify(execFile)(program, [...runner, './test/sqlite/contract.test.ts'], options);
  expect(contract.stdout + contract.stderr).toMatch(/\d\d pass/);

  const file = join(folder, `${library.replace(':', '-')}.db`);
  const runs = [];
  while (runs.length < 4) runs.push(Number(await run(program, ['sqlite.js', library, file])));
  expect(runs).toEqual([10, 10, 5, 0]);
});

test('node:sqlite works with returnArrays', async () => {
  const args = ['sqlite.js', 'node:sqlite', join(folder, 'arrays.db'), '{ "returnArrays": true }'];
  const runs = [];
  while (runs.length < 3) runs.push(Number(await run(NEWEST_NODE, args)));
  expect(runs).toEqual([10, 10, 5]);
});

test('the example of a daily quota needs nothing but Node 22', async () => {
  cpSync(join(root, 'examples/daily-quota.js'), join(folder, 'daily-quota.js'));
  expect(await run(NODE_22, ['daily-quota.js'])).toContain('10, 10, 5, 0');
});

test.each([
  ['node', ['manual'], 1],
  ['jsdom', ['manual', 'jsdom'], 4],
])("Jest with its %s environment passes the manual's test, and ours", async (environment, names, count) => {
  const [, code] = /^```cjs\n(.*?)^```/ms.exec(readFileSync(join(root, 'docs/testing.md'), 'utf8'));
  writeFileSync(join(folder, 'manual.test.cjs'), code);
  const config = JSON.stringify({
    rootDir: folder,
    testEnvironment: join(here, `node_modules/jest-environment-${environment}`),
    testMatch: names.map((name) => `**/${name}.test.cjs`),
    transform: {},
  });
  expect(JSON.parse(await run(tool('jest'), ['--json', '--config', config])).numPassedTests).toBe(count);
});

test("limitFetch works with React Native's signals", async () => {
  const signals = join(here, 'node_modules/abort-controller');
  expect(await run(process.execPath, ['old-signals.js', signals])).toBe('200,AbortError\n');
});

test('the newest Node hears the clients as Node 20 does', { timeout: 180_000 }, async () => {
  const files = ['listening', 'http-queue', 'beside'].map((name) => `test/http/${name}.test.ts`);
  // Its `fetch` takes no `Agent` of the undici that Node 20 needs.
  const only = ['-t', '^(?!.*through a pool of two)'];
  expect(await run(NEWEST_NODE, ['node_modules/vitest/vitest.mjs', 'run', ...only, ...files], root)).toMatch(
    /\d\d passed/,
  );
});

describe('a Next.js app', () => {
  // Beside the installed Next.js, since its bundler does not follow links out of a project.
  const app = join(here, '.next-app');
  let server;
  let built;
  beforeAll(async () => {
    rmSync(app, { recursive: true, force: true });
    cpSync(join(here, 'app/next'), app, { recursive: true });
    cpSync(join(here, 'app/job.js'), join(app, 'job.js'));
    cpSync(join(folder, 'node_modules'), join(app, 'node_modules'), { recursive: true });
    writeFileSync(join(app, 'next.config.mjs'), `export default ${JSON.stringify({ turbopack: { root: here } })};`);
    built = await promisify(execFile)(tool('next'), ['build'], { cwd: app, env: { ...env, NODE_ENV: 'production' } });
    server = await startServer(tool('next'), (port) => ['start', app, '-H', '127.0.0.1', '-p', `${port}`]);
  }, 300_000);
  afterAll(async () => {
    await server?.stop();
    rmSync(app, { recursive: true, force: true });
  });
  const get = async (path, init = undefined) => (await fetch(`http://127.0.0.1:${server.port}${path}`, init)).text();

  test('builds with no warning about the edge runtime', () => {
    expect(built.stdout).toContain('/edge');
    expect(built.stdout + built.stderr).not.toMatch(/not supported in the Edge/i);
  });

  test.each(['edge?by=queue', 'edge?by=limiter', 'node?by=queue'])('runs the main job at /%s', async (route) => {
    expect(await get(`/${route}&url=${await limitedServer()}`)).toBe(JSON.stringify(ALL_OK));
  });

  test.each(['edge', 'node'])('runs a waiting task as part of its own request at /%s', async (route) => {
    const callers = ['a', 'b', 'c'];
    const answers = callers.map((caller) => get(`/${route}`, { headers: { 'x-caller': caller } }));
    expect(await Promise.all(answers)).toEqual(callers);
  });

  test('lets equal GETs in a render share one answer', async () => {
    let count = 0;
    const { url, stop } = await serve((_request, response) => response.end(`${++count}`));
    onTestFinished(stop);
    expect(await get(`/?url=${url}`)).toContain('1,1,1,1,1');
  });
});

async function startWorker() {
  const url = await limitedServer();
  const worker = await startServer(tool('workerd'), async (port, workerFolder) => {
    writeFileSync(join(workerFolder, 'worker.js'), await bundle('worker.js'));
    const config = `using Workerd = import "/workerd/workerd.capnp";
      const config :Workerd.Config = (
        services = [
          (name = "main", worker = (
            modules = [(name = "worker.js", esModule = embed "worker.js")],
            compatibilityDate = "2025-09-01",
            globalOutbound = "api",
          )),
          (name = "api", external = (address = "${new URL(url).host}", http = ())),
        ],
        sockets = [(name = "http", address = "127.0.0.1:${port}", http = (), service = "main")],
      );`;
    writeFileSync(join(workerFolder, 'config.capnp'), config);
    return ['serve', 'config.capnp'];
  });
  onTestFinished(worker.stop);
  return (query) => fetch(`http://127.0.0.1:${worker.port}/?url=${url}&${query}`).then((response) => response.text());
}

test.each(WAYS)(
  'the main job in workerd on a %s, by two requests of which the first ends while the second waits',
  async (by) => {
    const request = await startWorker();
    const replies = await Promise.all([
      request(`by=${by}&calls=50`),
      sleep(100).then(() => request(`by=${by}&calls=150`)),
    ]);
    expect(replies.join('').replace('][', ',')).toBe(JSON.stringify(ALL_OK));
  },
);

test('in workerd, a task that waits for another request runs, times out and is retried as part of its own', async () => {
  const request = await startWorker();
  expect(await Promise.all([0, 50, 100].map((ms) => sleep(ms).then(request)))).toEqual(['ok', 'ok', 'ok']);
});

test("two isolates of workerd share a limit through the manual's Durable Object", async () => {
  const url = await limitedServer();
  const [, recipe] = /^```mjs\n(.*?)^```/ms.exec(readFileSync(join(root, 'docs/postgres.md'), 'utf8'));
  writeFileSync(join(folder, 'durable.js'), recipe.replace('https://api.example.com', url));
  const otherPort = await freePort();
  const worker = await startServer(tool('workerd'), async (port, workerFolder) => {
    writeFileSync(join(workerFolder, 'worker.js'), await bundle('durable.js'));
    const common = `modules = [(name = "worker.js", esModule = embed "worker.js")], compatibilityDate = "2025-09-01",
      globalOutbound = "api", bindings = [(name = "LIMITS", durableObjectNamespace = (className = "Limits", serviceName = "one"))]`;
    const config = `using Workerd = import "/workerd/workerd.capnp";
      const config :Workerd.Config = (
        services = [
          (name = "one", worker = (${common}, durableObjectStorage = (localDisk = "disk"),
            durableObjectNamespaces = [(className = "Limits", uniqueKey = "limits", enableSql = true)])),
          (name = "other", worker = (${common})),
          (name = "disk", disk = (path = "${workerFolder}", writable = true)),
          (name = "api", external = (address = "${new URL(url).host}", http = ())),
        ],
        sockets = [
          (name = "other", address = "127.0.0.1:${otherPort}", http = (), service = "other"),
          (name = "one", address = "127.0.0.1:${port}", http = (), service = "one"),
        ],
      );`;
    writeFileSync(join(workerFolder, 'config.capnp'), config);
    return ['serve', 'config.capnp'];
  });
  onTestFinished(worker.stop);
  const statuses = [];
  const caller = async (port) => {
    for (let count = 0; count < 25; count++) {
      const response = await fetch(`http://127.0.0.1:${port}/`);
      statuses.push(await response.text().then(() => response.status));
    }
  };
  await Promise.all([worker.port, worker.port, otherPort, otherPort].map(caller));
  expect(statuses).toEqual(Array(100).fill(200));
});

test.skipIf(isMissing('chromium')).each(WAYS)('the main job in Chromium on a %s, with no polyfill', async (by) => {
  const script = await bundle('page.js');
  const app = express()
    .get('/', (_request, response) => response.send('<script type="module" src="/page.js"></script>'))
    .get('/page.js', (_request, response) => response.type('js').send(script))
    .get('/calls', rateLimit(LIMIT), (_request, response) => response.set('cache-control', 'no-store').end('ok'))
    .post('/outcome', async (request, response) => response.end(void app.emit('outcome', await json(request))));
  const { url, stop } = await serve(app);
  const flags = [
    '--headless --disable-gpu --disable-quic --no-first-run --disable-sync',
    '--disable-background-networking --disable-component-update',
    // Chromium does not start as root with its sandbox on.
    ...(process.getuid?.() === 0 ? ['--no-sandbox'] : []),
  ].flatMap((line) => line.split(' '));
  const loopbackOnly = '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1';
  const browser = spawn(
    findProgram('chromium'),
    [...flags, loopbackOnly, `--user-data-dir=${join(folder, by)}`, `${url}#${by}`],
    { stdio: 'ignore' },
  );
  onTestFinished(async () => {
    browser.kill();
    await once(browser, 'exit');
    stop();
  });
  expect(await once(app, 'outcome')).toEqual([ALL_OK]);
});
