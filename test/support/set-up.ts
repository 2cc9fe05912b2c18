import { beforeEach, vi } from 'vitest';
import { endTest } from './fakes.js';

// Registered first, so it runs after all of a test's own clean-ups.
beforeEach(({ onTestFinished }) =>
  onTestFinished(() => {
    endTest();
    vi.useRealTimers();
  }),
);
