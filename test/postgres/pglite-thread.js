// PGlite sets timers of its own, which must not land on the fake clock. So it runs in a thread.
import { parentPort } from 'node:worker_threads';
import { PGlite } from '@electric-sql/pglite';

const db = await PGlite.create();
parentPort.on('message', ([sql, values]) =>
  db.query(sql, values).then(
    ({ rows }) => parentPort.postMessage({ rows }),
    ({ code, message }) => parentPort.postMessage({ error: { code, message } }),
  ),
);
