import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path/posix';
import ts from 'typescript';
import { expect, test } from 'vitest';

const files = readdirSync('src', { recursive: true })
  .map((file) => file.replaceAll('\\', '/'))
  .filter((file) => file.endsWith('.ts'));

/** Type imports too. */
const imports = new Map(
  files.map((file) => [
    file,
    ts
      .preProcessFile(readFileSync(`src/${file}`, 'utf8'))
      .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
      .map(({ fileName }) => join(dirname(file), fileName).replace(/\.js$/, '.ts')),
  ]),
);

/** From the top down. Parts on one line may not import each other. */
const LAYERS = [
  'index.ts http bullmq otel redis sqlite postgres',
  'queue shared limiter',
  'scheduler',
  'attempts store limits',
  'task',
  'policies',
  'errors.ts',
  'time read-options.ts',
  'signals.ts',
  'collections platform.ts checks.ts digest.ts identity.ts process-wide.ts function-types.ts',
].map((layer) => layer.split(' '));
const partOf = (file) => file.split('/')[0];
const depthOf = (file) => LAYERS.findIndex((layer) => layer.includes(partOf(file)));
const edges = [...imports].flatMap(([from, targets]) => targets.map((to) => [from, to]));

test('no file is in an import circle', () => {
  const reaches = (from, goal, seen = new Set()) =>
    imports.get(from).some((next) => next === goal || (!seen.has(next) && reaches(next, goal, seen.add(next))));
  expect(edges.length).toBeGreaterThan(100);
  expect(files.filter((file) => reaches(file, file))).toEqual([]);
});

test('imports point down', () => {
  expect(files.filter((file) => depthOf(file) < 0)).toEqual([]);
  expect(edges.filter(([from, to]) => partOf(from) !== partOf(to) && depthOf(to) <= depthOf(from))).toEqual([]);
});

test('only the facade imports the scheduler', () => {
  const importers = edges.filter(([, to]) => partOf(to) === 'scheduler').map(([from]) => partOf(from));
  expect(new Set(importers)).toEqual(new Set(['queue', 'scheduler']));
});

test('the helpers get operations, and not the scheduler', () => {
  const holders = edges.filter(([, to]) => to === 'scheduler/scheduler.ts');
  expect(holders.map(([from]) => from).sort()).toEqual([
    ...['core', 'inspect', 'queue', 'quotas', 'turns'].map((name) => `queue/${name}.ts`),
    'scheduler/sharing-operations.ts',
  ]);
});

test('no class of the build has a made-up name', () => {
  const built = readdirSync('dist').filter((name) => /\.c?js$/.test(name));
  const names = built.flatMap((name) => readFileSync(`dist/${name}`, 'utf8').match(/\bclass _\w+/g) ?? []);
  expect([built.length > 0, names]).toEqual([true, []]);
});

test('the names that the build shortens are in use, and are neither public, stored nor spelled as text', () => {
  const names = readFileSync('internal-names.txt', 'utf8').trim().split(/\s+/);
  function wordsIn(paths, isWanted) {
    const words = new Set();
    function visit(node) {
      if (isWanted(node)) words.add((node.name ?? node).text);
      ts.forEachChild(node, visit);
    }
    for (const path of paths)
      visit(ts.createSourceFile(path, readFileSync(path, 'utf8'), ts.ScriptTarget.Latest, true));
    return words;
  }
  const sources = files.map((file) => `src/${file}`);
  const declarations = readdirSync('dist').flatMap((name) => (name.endsWith('.d.ts') ? [`dist/${name}`] : []));
  const formats = sources.filter((path) => /shared\/(protocol|deciding|storage)|sqlite|redis|postgres/.test(path));
  const isMember = (node) => ts.isTypeElement(node) || ts.isClassElement(node);
  const isLookUp = (node) =>
    ts.isStringLiteral(node) &&
    (ts.isElementAccessExpression(node.parent) || node.parent.operatorToken?.getText() === 'in');
  const taken = [wordsIn(declarations, isMember), wordsIn(formats, ts.isPropertySignature), wordsIn(sources, isLookUp)];
  const used = wordsIn(sources, ts.isIdentifier);
  expect(taken.map((words) => words.size > 10)).toEqual([true, true, true]);
  expect(names.filter((name) => !used.has(name) || taken.some((words) => words.has(name)))).toEqual([]);
});

test("one file has the host's own names", () => {
  const OF_HOST =
    /^(process|globalThis|navigator|performance|setImmediate|queueMicrotask|MessageChannel|WeakRef|FinalizationRegistry|crypto|TextDecoder|TextEncoder)$/;
  function usesHost(node) {
    const isMember = ts.isPropertyAccessExpression(node.parent ?? node) && node.parent.name === node;
    if (ts.isIdentifier(node)) return isMember ? node.text === 'throwIfAborted' : OF_HOST.test(node.text);
    return !ts.isTypeNode(node) && ts.forEachChild(node, usesHost);
  }
  const parse = (file) => ts.createSourceFile(file, readFileSync(`src/${file}`, 'utf8'), ts.ScriptTarget.Latest, true);
  // The other two use `globalThis` as a mere object.
  expect(files.filter((file) => usesHost(parse(file))).sort()).toEqual([
    'platform.ts',
    'process-wide.ts',
    'time/timer.ts',
  ]);
});
