import { writeFile } from "node:fs/promises";
import { dataFolder } from "./planner/data.js";
import { fitTpu, palmLatencies } from "./planner/palm.js";
import { fitServing, readServingRows } from "./planner/serving-rows.js";

const target = new URL("../../src/planner/cost/fitted.json", import.meta.url);

/** Fits the cost model's efficiency constants and prints them. With `--write`, it replaces the shipped ones. */
export async function run(args: string[]): Promise<void> {
  const fitted = { gpu: fitServing(await readServingRows(dataFolder(args))), tpu: fitTpu(palmLatencies) };
  const json = JSON.stringify(
    fitted,
    (_, value) => (typeof value === "number" ? Number(value.toPrecision(3)) : value),
    2,
  );
  console.log(json);
  if (args.includes("--write")) await writeFile(target, `${json}\n`);
}
