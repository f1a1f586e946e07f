import type { Command } from "commander";
import type { DemoOptions } from "../demo.js";
import { wholeNumber } from "../options.js";

export function register(program: Command): void {
  program
    .command("demo")
    .description("run a rollout on this machine's CPUs, switch its layout under way, and check the answers")
    .option("--serve", "go on serving afterwards, with the live view, until Ctrl-C")
    .option("--port <n>", "the gateway's port on 127.0.0.1 (default: any free one)", wholeNumber(0, 65_535))
    .action(async (options: DemoOptions) => (await import("../demo.js")).demo(options));
}
