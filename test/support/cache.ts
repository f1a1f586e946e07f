import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";

export const cacheRoot = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "moeshift");

/**
 * A folder outside the checkout, filled once per `key`. It appears whole or not at all, so test files that
 * run side by side may all ask for it.
 */
export async function cachedFolder(key: string, fill: (folder: string) => Promise<void>) {
  const folder = join(cacheRoot, key);
  if (existsSync(folder)) return folder;
  mkdirSync(cacheRoot, { recursive: true });
  const draft = mkdtempSync(`${folder}.draft-`);
  try {
    await fill(draft);
    if (!existsSync(folder)) renameSync(draft, folder);
  } catch (error) {
    if (!existsSync(folder)) throw error;
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return folder;
}
