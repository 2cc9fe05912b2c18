import { onTestFinished } from 'vitest';
import { sharedLimits } from '../../src/sqlite/index.js';
import { clock, installFakeClock } from '../support/fake-clock.js';
import { advancing, sharedContract } from '../support/shared-contract.js';

// The tests of other runtimes run this file with their own library.
const library = await import(process.env.SQLITE_LIBRARY ?? 'libsql');
const Database = library.DatabaseSync ?? library.default;

sharedContract(async () => {
  installFakeClock();
  onTestFinished(() => clock.uninstall());
  return {
    shared: () => sharedLimits({ db: new Database(':memory:'), name: 'api' }),
    advanceTo: advancing(() => new Promise(setImmediate)),
  };
});
