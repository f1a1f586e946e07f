import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, statfsSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { codeOf, InputError, messageOf } from "../../support/errors.js";
import { formatBytes } from "../../support/format.js";

const elsewhere = "XDG_CACHE_HOME may name another folder";

export const cacheRoot = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "moeshift");

/**
 * A folder in the user's cache, filled once per `key`. It appears whole or not at all, so processes that
 * run side by side may all ask for it.
 */
export async function cachedFolder(key: string, fill: (folder: string) => Promise<void>): Promise<string> {
  const folder = join(cacheRoot, key);
  if (existsSync(folder)) return folder;
  const draft = draftOf(folder);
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

export function assertRoom(folder: string, neededBytes: number, purpose: string): void {
  const { bavail, bsize } = statfsSync(folder);
  if (bavail * bsize >= neededBytes) return;
  const room = `${formatBytes(neededBytes)} in ${cacheRoot}, where ${formatBytes(bavail * bsize)} are free`;
  throw new InputError(`${purpose} needs ${room}; ${elsewhere}`);
}

function draftOf(folder: string): string {
  try {
    mkdirSync(cacheRoot, { recursive: true });
    return mkdtempSync(`${folder}.draft-`);
  } catch (error) {
    throw new InputError(`${cacheRoot} cannot be written (${codeOf(error) ?? messageOf(error)}); ${elsewhere}`);
  }
}
