import { readFileSync } from "node:fs";
import { at, groupBy } from "../../support/collections.js";

const shownQuestions = [6, 7, 24, 27].map((start) => `Collatz ${start}:`);

/** Checks the samples against the known answers, and shows a few. */
export function verdict(problemsPath: string, samplesPath: string): { lines: string[]; allRight: boolean } {
  const problems = rowsOf<{ question: string; answer: string }>(problemsPath);
  const samples = rowsOf<{ prompt_index: number; text: string }>(samplesPath).map(({ prompt_index, text }) => {
    const { question, answer } = at(problems, prompt_index);
    return { question, text, right: text.trim() === answer };
  });
  const score = (some: typeof samples): string => `${some.filter(({ right }) => right).length} of ${some.length}`;
  const groups = groupBy(samples, ({ question }) => question);
  const shown = shownQuestions.map((question) => {
    const group = groups.get(question) ?? [];
    const { text } = group.find(({ right }) => right) ?? at(group, 0);
    return `${question}${text}  (${score(group)} right)`;
  });
  const allRight = samples.every(({ right }) => right);
  const alarm = allRight ? "" : " The model itself makes no mistake with this sampling, so the engine is at fault.";
  return { lines: ["", ...shown, "", `${score(samples)} samples are right.${alarm}`], allRight };
}

function rowsOf<Row>(path: string): Row[] {
  return readFileSync(path, "utf8")
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
}
