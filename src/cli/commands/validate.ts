import type { Command } from "commander";
import { filesOption } from "../options.js";

export function register(program: Command): void {
  program
    .command("validate")
    .description("check manifests as the API server would, without running them")
    .addOption(filesOption())
    .option("--local", "also check what `moeshift up` needs: references and paths")
    .action(async ({ filename, local }: { filename: string[]; local?: boolean }) => {
      const entries = await (await import("../manifest/manifest.js")).readManifests(filename);
      if (local) (await import("../manifest/localize.js")).localize(entries);
      for (const { draft } of entries) console.log(`${draft.kind} ${draft.metadata.name} is valid`);
    });
}
