// Real servers on loopback, for the tests, the benchmarks and the examples' check.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const PACKAGES = {
  'redis-server': 'redis-server',
  nginx: 'nginx-light',
  haproxy: 'haproxy',
  chromium: 'chromium',
  postgres: 'postgresql',
  pgbouncer: 'pgbouncer',
};

/** Debian keeps PostgreSQL's programs off the path, in a folder for each version. */
const POSTGRES = '/usr/lib/postgresql';
const postgresFolders = existsSync(POSTGRES)
  ? readdirSync(POSTGRES).map((version) => join(POSTGRES, version, 'bin'))
  : [];

export function findProgram(name) {
  return [...process.env.PATH.split(delimiter), '/usr/sbin', ...postgresFolders]
    .map((folder) => join(folder, name))
    .find(existsSync);
}

/** Whether to skip what needs this program. Under CI nothing may be skipped. */
export function isMissing(name) {
  if (findProgram(name)) return false;
  const advice = `${name} is missing: install it with "apt-get install ${PACKAGES[name]}"`;
  if (process.env.CI) throw new Error(advice);
  process.stderr.write(`Skipped, because ${advice}\n`);
  return true;
}

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Waits for something that happens in another process. */
export async function eventually(holds, within = 20_000) {
  const deadline = Date.now() + within;
  while (!(await holds())) {
    if (Date.now() > deadline) throw new Error(`Still not so after ${within} ms: ${holds}`);
    await sleep(10);
  }
}

function accepts(port) {
  return new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1', () => resolve(socket.destroy()));
    socket.on('error', () => resolve(false));
  });
}

/** `argumentsFor(port, folder)` may also write files to the folder. `options` are for `spawn`. */
export async function startServer(name, argumentsFor, fixedPort, { killSignal = 'SIGKILL', ...options } = {}) {
  const port = fixedPort ?? (await freePort());
  const folder = mkdtempSync(join(tmpdir(), 'paceline-'));
  const child = spawn(findProgram(name) ?? name, await argumentsFor(port, folder), {
    cwd: folder,
    stdio: 'ignore',
    ...options,
  });
  const exited = once(child, 'exit');
  const kill = () => child.kill(killSignal);
  process.once('exit', kill);
  await eventually(() => accepts(port));
  return {
    port,
    signal: (signal) => child.kill(signal),
    async stop() {
      process.off('exit', kill);
      kill();
      await exited;
      rmSync(folder, { recursive: true, force: true });
    },
  };
}

const redisArguments = (port) => ['--port', `${port}`, '--bind', '127.0.0.1', '--save', ''];

export const startRedis = (port) => startServer('redis-server', redisArguments, port);

export async function startRedisCluster() {
  const clustered = async (port) => [
    ...redisArguments(port),
    '--cluster-enabled',
    'yes',
    '--cluster-port',
    `${await freePort()}`,
  ];
  const nodes = [];
  while (nodes.length < 3) nodes.push(await startServer('redis-server', clustered));
  const cli = (...args) => execFileSync('redis-cli', args, { encoding: 'utf8' });
  cli('--cluster', 'create', ...nodes.map(({ port }) => `127.0.0.1:${port}`), '--cluster-yes');
  await eventually(() =>
    nodes.every(({ port }) => cli('-p', `${port}`, 'cluster', 'info').includes('cluster_state:ok')),
  );
  return { ports: nodes.map(({ port }) => port), stop: () => Promise.all(nodes.map((node) => node.stop())) };
}

function startNginxWith(zone, location) {
  return startServer('nginx', (port, folder) => {
    const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${folder};`);
    const config = `daemon off; master_process off; pid ${folder}/pid; error_log stderr crit; events {}
      http {
        access_log off; ${paths.join(' ')} ${zone};
        server { listen 127.0.0.1:${port}; location / { ${location}; } }
      }`;
    writeFileSync(join(folder, 'nginx.conf'), config);
    return ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr'];
  });
}

/** nginx with `limit_req` at 20 a second, as a bucket of `burst` + 1. */
export function startNginx(burst) {
  return startNginxWith(
    'limit_req_zone $binary_remote_addr zone=calls:1m rate=20r/s',
    `limit_req zone=calls ${burst ? `burst=${burst} nodelay` : ''}; empty_gif`,
  );
}

/** nginx with `limit_conn`, in front of the server at `url`. */
export function startNginxCap(atOnce, url) {
  return startNginxWith(
    'limit_conn_zone $binary_remote_addr zone=calls:1m',
    `limit_conn calls ${atOnce}; proxy_pass ${url}`,
  );
}

/** HAProxy with a stick table that allows 20 a second, and counts refusals too. */
export function startHaproxy(status = 429) {
  return startServer('haproxy', (port, folder) => {
    const config = `frontend calls
      mode http
      timeout client 30s
      bind 127.0.0.1:${port}
      stick-table type ip size 1k expire 10s store http_req_rate(1s)
      http-request track-sc0 src
      http-request deny deny_status ${status} if { sc_http_req_rate(0) gt 20 }
      http-request return status 200 content-type text/plain string ok\n`;
    writeFileSync(join(folder, 'haproxy.cfg'), config);
    return ['-db', '-f', 'haproxy.cfg'];
  });
}
