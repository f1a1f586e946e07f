import { mkdtemp } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { at } from "../../support/collections.js";
import { packagePath } from "../../support/package-path.js";
import { localize } from "../manifest/localize.js";
import { readManifests } from "../manifest/manifest.js";
import { runLocally } from "../up.js";
import { verdict } from "./verdict.js";
import { provideVllm, rerunIsolated } from "./vllm.js";
import { widenHeads } from "./widen-heads.js";

export interface DemoOptions {
  engine: "builtin" | "vllm";
  serve?: boolean;
  port?: number;
  /** This is the run that `rerunIsolated` started. */
  isolated?: boolean;
}

const manifests = { builtin: "rollout.yaml", vllm: "rollout-vllm.yaml" };

export async function demo(options: DemoOptions): Promise<void> {
  const { engine, serve, port, isolated } = options;
  if (engine === "vllm" && !isolated) {
    await provideVllm();
    process.exitCode = await rerunIsolated(Boolean(serve || port));
    if (process.exitCode !== undefined) return;
  }
  await runQuickStart(options);
}

/** The output goes to a new folder, since the package's own may be read-only. */
async function runQuickStart({ engine, serve, port = 0, isolated }: DemoOptions): Promise<void> {
  const drafts = localize(await readManifests([packagePath(`examples/quickstart/${manifests[engine]}`)]));
  const { spec: service } = at(
    drafts.filter((draft) => draft.kind === "MoEService"),
    0,
  );
  const { spec: job } = at(
    drafts.filter((draft) => draft.kind === "RolloutJob"),
    0,
  );
  const folder = await mkdtemp(join(tmpdir(), "moeshift-demo-"));
  job.output.path = join(folder, "collatz.jsonl");
  if (engine === "vllm") {
    // vLLM's CPU attention has no heads narrower than 32, and the model's are 16 wide.
    const path = join(folder, "model");
    await widenHeads(service.model.path ?? "", path);
    service.model.path = path;
  }
  await runLocally(drafts, {
    port,
    exitWhenDone: !serve,
    unreachable: isolated,
    conclusion(): string[] {
      const { lines, allRight } = verdict(job.prompts?.path ?? "", job.output.path);
      if (!allRight) process.exitCode = 1;
      return lines;
    },
  });
}
