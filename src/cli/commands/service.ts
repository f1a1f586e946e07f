import { type Command, Option } from "commander";
import { envVars } from "../../protocol/environment.js";
import { layouts, strategies } from "../../protocol/unit.js";
import type { CheckOptions } from "../check/check.js";
import type { DemoOptions } from "../demo/demo.js";
import { filesOption, wholeNumber, withTarget } from "../options.js";
import type { StatusOptions } from "../status.js";
import type { SwitchOptions } from "../switch.js";
import type { UpOptions } from "../up/up.js";

const shownFaults = 50;

/** Adds the commands that run a service on this machine, or inspect and switch one wherever it runs. */
export function addServiceCommands(program: Command): void {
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

  withTarget(program.command("status"))
    .description("show services, their units' layouts, recent switches and jobs")
    .option("-A, --all-namespaces", "every namespace, as is the default with --server")
    .addOption(new Option("-o, --output <format>", "the format").choices(["text", "json"]).default("text"))
    .option("-w, --watch", "keep it up to date; as JSON, one line at each change")
    .action(async (options: StatusOptions) => (await import("../status.js")).status(options));

  withTarget(program.command("switch"))
    .description("switch a unit's layout, and wait until that has succeeded or failed")
    .argument("<service>", "the MoEService")
    .addOption(new Option("--to <layout>", "the layout").choices(layouts).makeOptionMandatory())
    .option("--unit <n>", "which of the service's units", wholeNumber(0, 999), 0)
    .option("--nodes <n>", "also change the unit's node count", wholeNumber(1, 256))
    .addOption(
      new Option("--strategy <name>", "how; the default is the best that the engine allows").choices(strategies),
    )
    .option("--timeout <duration>", "how long it may take", "10m")
    .option("--reason <text>", "why, for those who read the status")
    .action(async (service: string, options: SwitchOptions) =>
      (await import("../switch.js")).switchUnit(service, options),
    );

  program
    .command("validate")
    .description("check manifests as the API server would, without running them")
    .addOption(filesOption())
    .option("--local", "also check what `moeshift up` needs: references and paths")
    .action(validate);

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

async function validate({ filename, local }: { filename: string[]; local?: boolean }): Promise<void> {
  const { entries, faults } = await (await import("../manifest/manifest.js")).checkManifests(filename);
  for (const { message } of faults.slice(0, shownFaults)) console.error(`error: ${message}`);
  if (faults.length > shownFaults) console.error(`and ${faults.length - shownFaults} more`);
  if (faults.length > 0) {
    process.exitCode = 1;
    return;
  }
  if (local) (await import("../manifest/localize.js")).localize(entries);
  for (const { draft } of entries) console.log(`${draft.kind} ${draft.metadata.name} is valid`);
}
