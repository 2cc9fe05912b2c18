import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path/posix';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { internalNames } from '../build/short-names.js';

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
  'index.ts http bullmq otel redis sqlite',
  'queue shared limiter',
  'scheduler',
  'attempts store limits',
  'task',
  'policies',
  'errors.ts',
  'time read-options.ts',
  'signals.ts',
  'collections checks.ts process-wide.ts function-types.ts',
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
  const holders = edges.filter(([from, to]) => to === 'scheduler/scheduler.ts' && partOf(from) === 'queue');
  expect(holders.map(([from]) => from).sort()).toEqual(
    ['core', 'inspect', 'queue', 'quotas', 'turns'].map((name) => `queue/${name}.ts`),
  );
});

test('no class of the build has a made-up name', () => {
  const built = readdirSync('dist').filter((name) => /\.c?js$/.test(name));
  const names = built.flatMap((name) => readFileSync(`dist/${name}`, 'utf8').match(/\bclass _\w+/g) ?? []);
  expect([built.length > 0, names]).toEqual([true, []]);
});

test('the build shortens no name that users or a store know, and lists none that is gone', () => {
  const read = (file) => readFileSync(file, 'utf8');
  const declarations = readdirSync('dist').filter((name) => name.endsWith('.d.ts'));
  const known = new Set();
  function collect(node) {
    const isMember = ts.isTypeElement(node) || (ts.isClassElement(node) && node.flags & ts.NodeFlags.Ambient);
    if (isMember && node.name) known.add(node.name.text);
    ts.forEachChild(node, collect);
  }
  // What is sent or stored has its type in these.
  const formats = files.filter((file) => /^(sqlite|redis|shared\/protocol|policies\/(built-in|calendar))/.test(file));
  for (const file of [...declarations.map((name) => `dist/${name}`), ...formats.map((name) => `src/${name}`)])
    collect(ts.createSourceFile(file, read(file), ts.ScriptTarget.Latest));
  const used = new Set(files.flatMap((file) => read(`src/${file}`).match(/\w+/g)));
  expect([...known]).toEqual(expect.arrayContaining(['maxTransit', 'retryAfterMs', 'rateHold', 'heldCount']));
  expect(internalNames.filter((name) => known.has(name) || !used.has(name))).toEqual([]);
});

test("the build shortens no property of a runtime's or a library's object", () => {
  const { options, fileNames } = ts.parseJsonConfigFileContent(
    ts.readConfigFile('tsconfig.json', ts.sys.readFile).config,
    ts.sys,
    '.',
  );
  const program = ts.createProgram(fileNames, options);
  const checker = program.getTypeChecker();
  const uses = [];
  function collect(node) {
    const name = node.propertyName ?? node.name;
    const typeOfOwner = ts.isPropertyAccessExpression(node)
      ? () => checker.getTypeAtLocation(node.expression)
      : ts.isBindingElement(node) && ts.isObjectBindingPattern(node.parent) && !node.dotDotDotToken
        ? () => checker.getTypeAtLocation(node.parent)
        : undefined;
    if (typeOfOwner && internalNames.includes(name.text)) {
      const home = checker.getApparentType(typeOfOwner().getNonNullableType()).getProperty(name.text)?.declarations[0];
      const isOurs = home && !home.getSourceFile().fileName.includes('node_modules');
      uses.push({ isOurs, where: `${name.text} in ${node.getSourceFile().fileName}` });
    }
    ts.forEachChild(node, collect);
  }
  for (const file of fileNames) collect(program.getSourceFile(file));
  expect(uses.length).toBeGreaterThan(1000);
  expect(uses.filter(({ isOurs }) => !isOurs).map(({ where }) => where)).toEqual([]);
});
