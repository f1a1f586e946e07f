import type { Command } from "commander";
import { filesOption } from "../options.js";

const shownFaults = 50;

export function register(program: Command): void {
  program
    .command("validate")
    .description("check manifests as the API server would, without running them")
    .addOption(filesOption())
    .option("--local", "also check what `moeshift up` needs: references and paths")
    .action(async ({ filename, local }: { filename: string[]; local?: boolean }) => {
      const { entries, faults } = await (await import("../manifest/manifest.js")).checkManifests(filename);
      for (const { message } of faults.slice(0, shownFaults)) console.error(`error: ${message}`);
      if (faults.length > shownFaults) console.error(`and ${faults.length - shownFaults} more`);
      if (faults.length > 0) {
        process.exitCode = 1;
        return;
      }
      if (local) (await import("../manifest/localize.js")).localize(entries);
      for (const { draft } of entries) console.log(`${draft.kind} ${draft.metadata.name} is valid`);
    });
}
