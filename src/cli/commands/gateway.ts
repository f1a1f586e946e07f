import type { Command } from "commander";

export function register(program: Command): void {
  program
    .command("gateway", { hidden: true })
    .description("serve a service's HTTP API; a pod's entry point, configured by MOESHIFT_CONFIG")
    .action(async () => {
      const { runGatewayPod } = await import("../../gateway/main.js");
      await runGatewayPod(process.env);
    });
}
