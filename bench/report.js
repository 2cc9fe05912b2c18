export function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

export const percent = (share) => `${(100 * share).toFixed(1)}%`;

/** Prints the head of a Markdown table, and gives a function that prints a row. */
export function table(title, ...columns) {
  const row = (...cells) => console.log(`| ${cells.join(' | ')} |`);
  console.log(`\n## ${title}\n`);
  row(...columns);
  row(...columns.map(() => '---'));
  return row;
}
