import { type Command, Option } from "commander";
import { layouts, strategies } from "../../protocol/unit.js";
import type { CheckOptions } from "../check/check.js";
import { wholeNumber, withTarget } from "../options.js";

export function register(program: Command): void {
  withTarget(program.command("check"))
    .description("stream from a service while it switches layout and back, and report what that cost")
    .argument("<service>", "the MoEService")
    .option("--url <url>", "its gateway, if not --server; an API key goes in MOESHIFT_API_KEY")
    .option("--unit <n>", "which of the service's units", wholeNumber(0, 999), 0)
    .addOption(new Option("--to <layout>", "the layout to try; the default is tp, or ep from tp").choices(layouts))
    .addOption(new Option("--strategy <name>", "how to switch; the default is the service's").choices(strategies))
    .option("--streams <n>", "streams at a time", wholeNumber(1, 4096), 16)
    .option("--tokens <n>", "tokens in each", wholeNumber(2, 1_000_000), 256)
    .option("--report <file>", "also write a Markdown report, fit for a bug report, however the check ends")
    .addOption(new Option("-o, --output <format>", "for scripts").choices(["json"]))
    .action(async (service: string, options: CheckOptions) => {
      const { checkService } = await import("../check/check.js");
      if (!(await checkService(service, options))) process.exitCode = 1;
    });
}
