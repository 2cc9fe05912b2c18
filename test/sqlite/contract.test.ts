import Database from 'libsql';
import { onTestFinished } from 'vitest';
import { sharedLimits } from '../../src/sqlite/index.js';
import { clock, installFakeClock } from '../support/fake-clock.js';
import { advancing, sharedContract } from '../support/shared-contract.js';

sharedContract(async () => {
  installFakeClock();
  onTestFinished(() => clock.uninstall());
  return {
    shared: () => sharedLimits({ db: new Database(':memory:'), name: 'api' }),
    advanceTo: advancing(() => new Promise(setImmediate)),
  };
});
