// Takes one turn, and then stops for good in the middle of its second transaction, before the commit.
import { createQueue, slidingWindow } from 'paceline';
import { sharedLimits } from 'paceline/postgres';
import { newPool } from '../support/postgres.js';

const { port, name } = JSON.parse(process.argv[2]);
const pool = newPool(port);
let freezes = false;

async function connect() {
  const connection = await pool.connect();
  async function query(sql, values) {
    if (sql === 'COMMIT' && freezes) {
      await new Promise((sent) => process.send('frozen', sent));
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
    }
    return connection.query(sql, values);
  }
  return { query, release: connection.release };
}

const shared = sharedLimits({ client: { connect, query() {} }, name, timeout: '2s' });
const queue = createQueue({ limits: [slidingWindow({ limit: 5, interval: '1h' })], shared });
await queue.take();
await queue.whenDrained();
freezes = true;
await queue.take();
