export { type LimitProcessorOptions, limitProcessor } from './limit-processor.js';
