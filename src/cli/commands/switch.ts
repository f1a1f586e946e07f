import { type Command, Option } from "commander";
import { layouts, strategies } from "../../protocol/unit.js";
import { wholeNumber, withTarget } from "../options.js";
import type { SwitchOptions } from "../switch.js";

export function register(program: Command): void {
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
}
