import type { Command } from "commander";
import { shutdownSignal } from "../../support/process.js";

export function register(program: Command): void {
  program
    .command("agent", { hidden: true })
    .description("Run one node of a unit. The operator starts this in each agent pod.")
    .action(async () => {
      const stop = shutdownSignal();
      const { runAgent } = await import("../../agent/main.js");
      await runAgent(process.env, stop);
    });
}
