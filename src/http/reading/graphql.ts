import { isObject } from '../../checks.js';
import { GRAPHQL_MESSAGES, GRAPHQL_REFUSALS } from './vendors.js';

interface GraphqlError {
  message?: string;
  path?: unknown;
  type?: string;
  extensions?: { code?: string };
}

/**
 * Finds a limit among the errors of a GraphQL answer that has no data. By the specification, `"data": null` or an error
 * with a `path` shows that execution `hasBegun`, so an earlier mutation of the same request may have run.
 */
export function graphqlRefusal(body: string): { wait: number | undefined; hasBegun: boolean } | undefined {
  const isWorthParsing =
    GRAPHQL_REFUSALS.some((code) => body.includes(code)) || GRAPHQL_MESSAGES.some(({ finds }) => finds.test(body));
  if (!isWorthParsing) return undefined;
  try {
    const { data, errors }: { data: unknown; errors: GraphqlError[] } = JSON.parse(body);
    const known = GRAPHQL_MESSAGES.find(({ finds }) => errors.some(({ message = '' }) => finds.test(message)));
    const hasCode = errors.some(({ type, extensions }) => GRAPHQL_REFUSALS.includes(type ?? extensions?.code ?? ''));
    if (isObject(data) || !(known || hasCode)) return undefined;
    return { wait: known?.wait, hasBegun: data === null || errors.some(({ path }) => path != null) };
  } catch {
    return undefined;
  }
}
