import { onTestFinished } from 'vitest';
import { sharedLimits } from '../../src/sqlite/index.js';
import { clock, installFakeClock } from '../support/fake-clock.js';
import { poolContract } from '../support/pool-contract.js';
import { quotaContract } from '../support/quota-contract.js';
import { advancing, sharedContract } from '../support/shared-contract.js';
import { tenantContract } from '../support/tenant-contract.js';

// The tests of other runtimes run this file with their own library.
const library = await import(process.env.SQLITE_LIBRARY ?? 'libsql');
const Database = library.DatabaseSync ?? library.default;

async function setUp() {
  installFakeClock();
  onTestFinished(() => clock.uninstall());
  let trips = 0;
  function shared(options = {}) {
    const real = new Database(':memory:');
    const exec = (sql) => {
      trips += Number(sql === 'COMMIT');
      return real.exec(sql);
    };
    return sharedLimits({ db: { exec, prepare: (sql) => real.prepare(sql) }, name: 'api', ...options });
  }
  return { shared, advanceTo: advancing(() => new Promise(setImmediate)), trips: () => trips };
}

sharedContract(setUp);
quotaContract(setUp);
poolContract(setUp);
tenantContract(setUp);
