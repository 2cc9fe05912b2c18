import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';

/** Compiles as a strict user would, with `paceline` resolved to the build. */
function typeErrorsIn(files, ...flags) {
  const options = '--noEmit --strict --skipLibCheck --target es2022 --module nodenext --types node'.split(' ');
  const { stdout, status } = spawnSync(
    process.execPath,
    ['node_modules/typescript/bin/tsc', ...options, ...flags, ...files],
    { encoding: 'utf8' },
  );
  return status === 0 ? '' : stdout || `tsc ended with ${status}`;
}

test('results, wrapped functions, events and integrations have the right types', () => {
  expect(typeErrorsIn(['test/types/inference.ts'])).toBe('');
});

test('no public type is `any`', () => {
  const declarations = readdirSync('dist').filter((name) => name.endsWith('.d.ts'));
  const code = declarations.map((name) => readFileSync(`dist/${name}`, 'utf8').replace(/\/\*.*?\*\//gs, '')).join('\n');
  expect(code).toContain('createQueue');
  expect(code).not.toMatch(/\bany\b/);
});

test('every snippet of the docs compiles', () => {
  // Inside the package, so that its name resolves.
  const folder = 'test/types/.snippets';
  mkdirSync(folder, { recursive: true });
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const files = [
    'README.md',
    ...readdirSync('docs')
      .filter((name) => name.endsWith('.md'))
      .map((name) => `docs/${name}`),
  ].flatMap((page) =>
    [...readFileSync(page, 'utf8').matchAll(/^```(?:ts|js)\n(.*?)^```/gms)].map(([, code], index) => {
      const file = `${folder}/${page.replace('docs/', '')}-${index + 1}.ts`;
      writeFileSync(file, `${code}\nexport {};\n`);
      return file;
    }),
  );
  expect(files.length).toBeGreaterThan(10);
  expect(typeErrorsIn(files)).toBe('');
});

test('every example type-checks', () => {
  const files = readdirSync('examples').map((name) => `examples/${name}`);
  expect(
    typeErrorsIn(files, '--allowJs', '--checkJs', '--noImplicitAny', 'false', '--lib', 'esnext,dom,dom.asynciterable'),
  ).toBe('');
});
