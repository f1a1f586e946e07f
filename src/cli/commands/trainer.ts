import type { Command } from "commander";

export function register(program: Command): void {
  program
    .command("trainer", { hidden: true })
    .description("run one node of a TrainingJob; a pod's entry point, configured by MOESHIFT_CONFIG")
    .action(async () => {
      const { runTrainerPod } = await import("../../rl/train/job/main.js");
      await runTrainerPod(process.env);
    });
}
