// Real limiters that allow 20 a second, and are too heavy for the tests.
import 'reflect-metadata';
import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Controller, Get, Module } from '@nestjs/common';
import { APP_GUARD, NestFactory } from '@nestjs/core';
import { ThrottlerGuard, ThrottlerModule } from '@nestjs/throttler';
import { RateLimiterMemory } from 'rate-limiter-flexible';
import { serve } from '../test/support/http-servers.js';
import { eventually, findProgram, startServer } from '../test/support/programs.js';

/** Debian's own, which sees Debian's packages. */
const PYTHON = '/usr/bin/python3';

export function hasFlaskLimiter() {
  if (spawnSync(PYTHON, ['-c', 'import flask_limiter']).status === 0) return true;
  console.error('Skipped, because Flask-Limiter is missing: install it with "apt-get install python3-flask-limiter"');
  return false;
}

export function startFlask(strategy, sendsHeaders) {
  const program = (port) => `
from flask import Flask
from flask_limiter import Limiter
app = Flask('calls')
limiter = Limiter(lambda: 'all', app=app, default_limits=['20/second'], strategy='${strategy}', headers_enabled=${sendsHeaders ? 'True' : 'False'})
app.add_url_rule('/', 'root', lambda: 'ok')
app.run('127.0.0.1', ${port})`;
  return startServer(PYTHON, (port) => ['-c', program(port)]);
}

export function hasTraefik() {
  if (findProgram('traefik')) return true;
  console.error('Skipped, because Traefik is missing: install it with "micromamba install -c conda-forge traefik"');
  return false;
}

/** A bucket of `burst` in front of the server at `url`. */
export async function startTraefik(burst, url) {
  const http = {
    middlewares: { limit: { rateLimit: { average: 20, burst } } },
    routers: {
      limited: { rule: 'Path(`/`)', service: 'behind', middlewares: ['limit'] },
      free: { rule: 'Path(`/ready`)', service: 'behind' },
    },
    services: { behind: { loadBalancer: { servers: [{ url }] } } },
  };
  const server = await startServer('traefik', (port, folder) => {
    writeFileSync(join(folder, 'routes.yml'), JSON.stringify({ http }));
    return [
      '--global.checkNewVersion=false',
      '--global.sendAnonymousUsage=false',
      `--entryPoints.web.address=127.0.0.1:${port}`,
      '--providers.file.filename=routes.yml',
    ];
  });
  // It listens before it has read its routes.
  await eventually(async () => (await fetch(`http://127.0.0.1:${server.port}/ready`)).ok);
  return server;
}

export async function startNest() {
  class Root {
    get() {
      return 'ok';
    }
  }
  class App {}
  Get()(Root.prototype, 'get', Object.getOwnPropertyDescriptor(Root.prototype, 'get'));
  Controller()(Root);
  Module({
    imports: [ThrottlerModule.forRoot([{ ttl: 1000, limit: 20 }])],
    controllers: [Root],
    providers: [{ provide: APP_GUARD, useClass: ThrottlerGuard }],
  })(App);
  const app = await NestFactory.create(App, { logger: false, forceCloseConnections: true });
  await app.listen(0, '127.0.0.1');
  return { url: await app.getUrl(), stop: () => app.close() };
}

export function startFlexible(blockDuration) {
  const limiter = new RateLimiterMemory({ points: 20, duration: 1, blockDuration });
  return serve((_request, response) =>
    limiter.consume('all').then(
      () => response.end('ok'),
      ({ msBeforeNext }) => response.writeHead(429, { 'retry-after': Math.ceil(msBeforeNext / 1000) }).end(),
    ),
  );
}
