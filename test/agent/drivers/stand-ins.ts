import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { delimiter, join } from "node:path";
import { scratchFolder } from "../../support/fixtures.js";
import { isAlive } from "./stand-in/machine.js";

export const engineNames = ["vllm", "sglang"] as const;

/** Puts stand-ins for both engines on a PATH, and tells what they have done. */
export function standIns() {
  const folder = scratchFolder();
  for (const name of engineNames) {
    const script = createRequire(import.meta.url).resolve(`#dist/test/agent/drivers/stand-in/${name}.js`);
    writeFileSync(join(folder, name), `#!/bin/sh\nexec "${process.execPath}" "${script}" "$@"\n`, { mode: 0o755 });
  }
  const log = join(folder, "events.jsonl");
  const events = (): { node: string; pid: number; layout: string; route: string; environment?: string[] }[] =>
    existsSync(log)
      ? readFileSync(log, "utf8")
          .split("\n")
          .slice(0, -1)
          .map((line) => JSON.parse(line))
      : [];
  const starts = () => events().filter(({ route }) => route === "start");
  return {
    environment: { PATH: `${folder}${delimiter}${process.env.PATH}`, STAND_IN_FOLDER: folder },
    events,
    starts,
    alive: () => starts().filter(({ pid }) => isAlive(pid)),
    /** Such as `dies-ep`, or `dies-ep-1` for one node. Returns its cure. */
    inflict(fault: string) {
      writeFileSync(join(folder, fault), "");
      return () => rmSync(join(folder, fault));
    },
  };
}
