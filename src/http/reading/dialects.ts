import { cautious, decimal, listed, THOUSANDS, untilReset } from '../../time/header-values.js';
import type { Fields } from './fields.js';
import type { Reading } from './reading.js';
import { DIALECTS, type Dialect, FAMILIES, FRACTIONS } from './vendors.js';

/** Resets of one window that were rounded at different moments differ by no more. */
const ROUNDING = 2000;

/** A number, which may have parameters, as in `76;w=21600`. */
function amount(part: string): number | undefined {
  return decimal(part.split(';', 1)[0].trim());
}

function left(limit: number | undefined, used: number | undefined): number | undefined {
  return limit === undefined || used === undefined ? undefined : Math.max(0, limit - used);
}

function quotaOf([limits, remainings, useds, resets]: (string | undefined)[], now: number): Reading {
  // In early IETF drafts, the limit in force comes first, and the policies follow it with their parameters.
  const limit = cautious(limits, Math.min) ?? cautious(limits, Math.min, amount);
  return {
    limit,
    remaining: cautious(remainings, Math.min, amount) ?? left(limit, cautious(useds, Math.max, amount)),
    resetMs: cautious(resets, Math.max, (text) => untilReset(text.split(';', 1)[0], now)),
    isCoarse: /^\d{10}$|^[^.]*:\d\d:\d\d[^.]*$/.test(resets?.slice(0, 64) ?? ''),
  };
}

/** `1,200` is one number if no field of its quota has a comma of another kind. */
function withoutThousands(texts: (string | undefined)[]): (string | undefined)[] {
  const areNumbers = texts.every((text) => !/\d,/.test(text ?? '') || THOUSANDS.test(text as string));
  return texts.map((text) => (areNumbers && text && THOUSANDS.test(text) ? text.replaceAll(',', '') : text));
}

/** Lists of one length have a quota at each position, unless they only repeat one field. */
function quotasOf(texts: (string | undefined)[], now: number): Reading[] {
  const lists = texts.map(listed);
  const count = Math.max(...lists.map((list) => list.length));
  if (count > 1 && lists.every((list) => list.length === count || list.length === 0)) {
    const partsAt = (index: number): string[] => lists.map((list) => list[index]);
    const quotas = Array.from({ length: count }, (_, index) => quotaOf(partsAt(index), now));
    const [first] = quotas;
    const differs = ({ limit, resetMs = 0 }: Reading): boolean =>
      limit !== first.limit || Math.abs(resetMs - (first.resetMs ?? 0)) > ROUNDING;
    if (quotas.some(differs)) return quotas;
  }
  return [quotaOf(texts, now)];
}

function read(dialect: Dialect, fields: Fields, now: number): Reading[] {
  const { limit, remaining, used = [], reset = [], scopes = [], label = '' } = dialect;
  const isSent = (header: string): boolean => fields.has(header);
  if (!limit.some(isSent) && !remaining.some(isSent)) return [];
  const texts = [limit, remaining, used, reset].map((names) => names.map((name) => fields.get(name)).find(Boolean));
  const scope = scopes.find(({ header }) => fields.get(header));
  const name = fields.get(scope?.header ?? label) || undefined;
  return quotasOf(withoutThousands(texts), now).map((quota) => ({
    ...quota,
    name,
    scoped: Boolean(scope),
    partition: scope?.partition,
  }));
}

/** The quotas in the headers with fixed names. The same one may be there more than once. */
export function dialectReadings(fields: Fields, now: number): Reading[][] {
  const fractions = FRACTIONS.map((header) => {
    const [used, limit, extra] = fields.get(header)?.split('/', 3).map(decimal) ?? [];
    return used === undefined || extra ? [] : [{ limit, remaining: left(limit, used) }];
  });
  return [...DIALECTS.map((dialect) => read(dialect, fields, now)), ...fractions];
}

/** The quotas that have their name in the names of their headers. */
export function familyReadings(fields: Fields, now: number): Reading[] {
  const families = new Map<string, Reading>();
  for (const field of fields.keys()) {
    for (const { finds, header } of FAMILIES) {
      const name = finds.exec(field)?.[1];
      if (name === undefined || families.has(name)) continue;
      const text = (part: string): string | undefined =>
        fields.get(header.replace('<part>', part).replace('<name>', () => name));
      const quota = quotaOf(withoutThousands([text('limit'), text('remaining'), undefined, text('reset')]), now);
      const unit = name.includes('tokens') ? name : undefined;
      const refills = decimal(text('reset')) === undefined;
      families.set(name, { ...quota, name, unit, refills });
    }
  }
  return [...families.values()];
}
