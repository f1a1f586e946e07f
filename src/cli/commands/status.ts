import { type Command, Option } from "commander";
import { withTarget } from "../options.js";
import type { StatusOptions } from "../status.js";

export function register(program: Command): void {
  withTarget(program.command("status"))
    .description("show services, their units' layouts, recent switches and jobs")
    .option("-A, --all-namespaces", "every namespace, as is the default with --server")
    .addOption(new Option("-o, --output <format>", "the format").choices(["text", "json"]).default("text"))
    .option("-w, --watch", "keep it up to date; as JSON, one line at each change")
    .action(async (options: StatusOptions) => (await import("../status.js")).status(options));
}
