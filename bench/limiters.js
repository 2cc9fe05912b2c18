// Real limiters that allow 20 a second, and are too heavy for the tests.
import 'reflect-metadata';
import { spawnSync } from 'node:child_process';
import { Controller, Get, Module } from '@nestjs/common';
import { APP_GUARD, NestFactory } from '@nestjs/core';
import { ThrottlerGuard, ThrottlerModule } from '@nestjs/throttler';
import { RateLimiterMemory } from 'rate-limiter-flexible';
import { serve } from '../test/support/http-servers.js';
import { startServer } from '../test/support/programs.js';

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
