import { randomUUID } from 'node:crypto';
import { onTestFinished } from 'vitest';
import { createQueue } from '../../src/index.js';
import { sharedLimits } from '../../src/postgres/index.js';
import { clock, installFakeClock } from '../support/fake-clock.js';
import { poolContract } from '../support/pool-contract.js';
import { EPOCH, quotaContract } from '../support/quota-contract.js';
import { advancing, sharedContract } from '../support/shared-contract.js';
import { tenantContract } from '../support/tenant-contract.js';

/**
 * Runs the contracts on a real database whose clock is replaced by the fake one. `wrap(around)` gives the client, with
 * `around.transaction(run)` around each transaction and `around.sql(text)` applied to each statement.
 */
export function postgresContract(wrap) {
  async function setUp() {
    let [pending, trips] = [0, 0];
    let latest;
    const client = wrap({
      sql: (text) => text.replace('extract(epoch FROM clock_timestamp()) * 1000', `${EPOCH + performance.now()}`),
      async transaction(run) {
        pending++;
        trips++;
        latest = run().finally(() => pending--);
        return latest;
      },
    });
    // Time stands still during a round trip, but the server's own timeouts do not.
    const shared = (options = {}) => sharedLimits({ client, name: randomUUID(), timeout: '5s', ...options });
    await createQueue({ shared: shared({ timeout: '50s' }) }).take();
    async function settle() {
      for (let calm = 0; calm < 2; calm = pending > 0 ? 0 : calm + 1) {
        // Spinning would take a core from the database.
        await latest?.catch(() => {});
        await new Promise(setImmediate);
      }
    }
    await settle();
    installFakeClock();
    onTestFinished(() => clock.uninstall());
    return { shared, advanceTo: advancing(settle), trips: () => trips };
  }
  sharedContract(setUp);
  quotaContract(setUp);
  poolContract(setUp);
  tenantContract(setUp);
}
