import { type Command, Option } from "commander";
import type { DemoOptions } from "../demo/demo.js";
import { wholeNumber } from "../options.js";

export function register(program: Command): void {
  program
    .command("demo")
    .description("run a rollout on this machine's CPUs, switch its layout under way, and check the answers")
    .addOption(
      new Option("--engine <name>", "with no vllm on PATH, vllm installs vLLM's CPU build")
        .choices(["builtin", "vllm"])
        .default("builtin"),
    )
    .addOption(new Option("--isolated").hideHelp())
    .option("--serve", "go on serving afterwards, with the live view, until Ctrl-C")
    .option("--port <n>", "the gateway's port on 127.0.0.1 (default: any free one)", wholeNumber(0, 65_535))
    .action(async (options: DemoOptions) => (await import("../demo/demo.js")).demo(options));
}
