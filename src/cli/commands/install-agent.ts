import type { Command } from "commander";

export function register(program: Command): void {
  program
    .command("install-agent", { hidden: true })
    .description("copy moeshift and its Node runtime to a folder, for an agent in another image")
    .argument("<folder>")
    .action(async (folder: string) => (await import("../../agent/drivers/install.js")).installAgent(folder));
}
