// A real PostgreSQL and PgBouncer on loopback, for the tests and the benchmark.
import { execFileSync } from 'node:child_process';
import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { eventually, findProgram, startServer } from './programs.js';

const idOf = (flag) => Number(execFileSync('id', [flag, 'nobody']));
/** Neither program runs as root. */
const asUser = process.getuid?.() === 0 ? { uid: idOf('-u'), gid: idOf('-g') } : {};

export const addressOf = (port, more = {}) => ({
  host: '127.0.0.1',
  port,
  user: 'postgres',
  database: 'postgres',
  ...more,
});

/** A pool that survives the loss of an idle connection. */
export const newPool = (port, more = {}) => new pg.Pool(addressOf(port, more)).on('error', () => {});

async function answers(port) {
  const pool = newPool(port);
  const isUp = await pool.query('SELECT 1').then(Boolean, () => false);
  await pool.end();
  return isUp;
}

/** `crash()` ends it without a checkpoint, and `restart()` recovers on the same port. */
export async function startPostgres() {
  const home = mkdtempSync(join(tmpdir(), 'paceline-'));
  chmodSync(home, 0o777);
  const data = join(home, 'data');
  execFileSync(findProgram('initdb'), ['-D', data, '-U', 'postgres', '-A', 'trust', '--no-sync'], {
    ...asUser,
    cwd: home,
  });
  let server;
  async function restart() {
    const args = (port) => ['-D', data, '-p', `${port}`, '-h', '127.0.0.1', '-k', ''];
    server = await startServer('postgres', args, server?.port, { ...asUser, cwd: home, killSignal: 'SIGQUIT' });
    await eventually(() => answers(server.port));
  }
  await restart();
  const crash = () => server.stop();
  return { port: server.port, crash, restart, stop: () => crash().then(() => rmSync(home, { recursive: true })) };
}

/** In transaction mode. */
export function startPgbouncer(postgresPort) {
  const configure = (port, folder) => {
    chmodSync(folder, 0o755);
    writeFileSync(join(folder, 'users'), '"postgres" ""\n');
    const lines = [
      ...['[databases]', `* = host=127.0.0.1 port=${postgresPort}`, '[pgbouncer]', 'listen_addr = 127.0.0.1'],
      ...[`listen_port = ${port}`, 'unix_socket_dir =', 'auth_type = trust', 'auth_file = users'],
      ...['pool_mode = transaction', 'default_pool_size = 3'],
    ];
    writeFileSync(join(folder, 'pgbouncer.ini'), `${lines.join('\n')}\n`);
    return ['pgbouncer.ini'];
  };
  return startServer('pgbouncer', configure, undefined, asUser);
}
