import { readFileSync } from "node:fs";
import { mkdtemp } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { at, groupBy } from "../support/collections.js";
import { localize } from "./manifest/localize.js";
import { readManifests } from "./manifest/manifest.js";
import { packagePath } from "./package-path.js";
import { runLocally } from "./up.js";

export interface DemoOptions {
  serve?: boolean;
  port?: number;
}

const shownQuestions = [6, 7, 24, 27].map((start) => `Collatz ${start}:`);

/** Runs the quick start's manifest. Its output goes to a new folder, since the package's own may be read-only. */
export async function demo({ serve, port = 0 }: DemoOptions): Promise<void> {
  const drafts = localize(await readManifests([packagePath("examples/quickstart/rollout.yaml")]));
  const { spec } = at(
    drafts.filter((draft) => draft.kind === "RolloutJob"),
    0,
  );
  spec.output.path = join(await mkdtemp(join(tmpdir(), "moeshift-demo-")), "collatz.jsonl");
  await runLocally(drafts, {
    port,
    exitWhenDone: !serve,
    conclusion: () => verdict(spec.prompts?.path ?? "", spec.output.path),
  });
}

/** Checks the samples against the known answers, and shows a few. */
function verdict(problemsPath: string, samplesPath: string): string[] {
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
  return ["", ...shown, "", `${score(samples)} samples are right.`];
}

function rowsOf<Row>(path: string): Row[] {
  return readFileSync(path, "utf8")
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
}
