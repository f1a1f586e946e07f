import type { Command } from "commander";

export function register(program: Command): void {
  program
    .command("rollout", { hidden: true })
    .description("run one RolloutJob; a pod's entry point, configured by MOESHIFT_CONFIG")
    .action(async () => {
      const { runRolloutPod } = await import("../../rl/rollout/main.js");
      await runRolloutPod(process.env);
    });
}
