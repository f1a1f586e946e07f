import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";

/** Makes every weight of a bf16 model a little different, as a step of training would. */
export function nudgeWeights(folder: string): void {
  const path = join(folder, "model.safetensors");
  const bytes = readFileSync(path);
  for (let at = 8 + bytes.readUInt32LE(0); at < bytes.length; at += 2)
    bytes[at] = bytes.readUInt8(at) ^ (1 + (at % 61));
  writeFileSync(path, bytes);
}
