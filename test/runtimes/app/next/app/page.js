import { limitFetch } from 'paceline/http';

const limited = limitFetch();

/** Makes five equal GETs in one render. */
export default async function Page({ searchParams }) {
  const { url } = await searchParams;
  const texts = [];
  while (texts.length < 5) texts.push(await (await limited(url)).text());
  return <p>{texts.join()}</p>;
}
