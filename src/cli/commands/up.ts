import { type Command, Option } from "commander";
import { envVars } from "../../protocol/environment.js";
import { filesOption, wholeNumber } from "../options.js";
import type { UpOptions } from "../up/up.js";

export function register(program: Command): void {
  program
    .command("up")
    .description("run a manifest on this machine, with no cluster")
    .addOption(filesOption())
    .option(
      "--port <n>",
      "the gateway's port on 127.0.0.1; further services take the next",
      wholeNumber(0, 65_535),
      8000,
    )
    // A URL with a password belongs in the environment, where other users cannot list it.
    .addOption(new Option("--nats <url>", "a NATS server to use instead of the embedded broker").env(envVars.natsUrl))
    .addOption(new Option("--redis <url>", "a Redis server for the gateway's journal").env(envVars.redisUrl))
    .option("--exit-when-done", "stop when the manifest's jobs and switches have finished")
    .option("-v, --verbose", "show the logs of the controllers and of every pod")
    .action(async (options: UpOptions) => (await import("../up/up.js")).up(options));
}
