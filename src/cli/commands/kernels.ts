import type { Command } from "commander";

export function register(program: Command): void {
  program
    .command("kernels")
    .description("compile the built-in engine's native kernels if need be, and say which will run")
    .action(async () => (await import("../kernels.js")).buildKernels());
}
