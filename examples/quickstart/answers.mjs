// Checks the quick start's samples against the known answers, and prints a few.
import { readFileSync } from "node:fs";

const rowsOf = (path) =>
  readFileSync(new URL(path, import.meta.url), "utf8")
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));

const problems = rowsOf("../collatz/problems.jsonl");
const samples = rowsOf("./out/collatz.jsonl").map(({ prompt_index, text }) => {
  const { question, answer } = problems[prompt_index];
  return { question, text, right: text.trim() === answer };
});
const score = (some) => `${some.filter(({ right }) => right).length} of ${some.length}`;

console.log();
for (const question of [6, 7, 24, 27].map((start) => `Collatz ${start}:`)) {
  const group = samples.filter((sample) => sample.question === question);
  const { text } = group.find(({ right }) => right) ?? group[0];
  console.log(`${question}${text}  (${score(group)} right)`);
}
console.log(`\n${score(samples)} samples are right.`);
