import { describe, onTestFinished } from 'vitest';
import { sharedLimits } from '../../src/shared/index.js';
import { clock, installFakeClock } from '../support/fake-clock.js';
import { poolContract } from '../support/pool-contract.js';
import { quotaContract } from '../support/quota-contract.js';
import { advancing, sharedContract } from '../support/shared-contract.js';
import { tenantContract } from '../support/tenant-contract.js';
import { mapStorage } from './support.js';

describe.each([1, 2])('a storage that applies each request %d times', (times) => {
  async function setUp() {
    installFakeClock();
    onTestFinished(() => clock.uninstall());
    let trips = 0;
    function shared(options = {}) {
      const map = mapStorage();
      async function transact(...args) {
        trips++;
        for (let count = 0; count < times; count++) await map.transact(...args);
      }
      return sharedLimits({ storage: { transact }, name: 'api', ...options });
    }
    return { shared, advanceTo: advancing(() => new Promise(setImmediate)), trips: () => trips };
  }

  sharedContract(setUp);
  quotaContract(setUp);
  poolContract(setUp);
  tenantContract(setUp);
});
