import { createHash } from "node:crypto";
import { createReadStream, statSync } from "node:fs";
import { open, rm } from "node:fs/promises";
import { type HubFile, type HubSource, request } from "./hub.js";

const silenceMs = 60_000;

export const sizeOf = (path: string): number => statSync(path, { throwIfNoEntry: false })?.size ?? -1;

export async function isIntact(file: HubFile, path: string): Promise<boolean> {
  if (sizeOf(path) !== file.size) return false;
  const hash = file.digest.length === 64 ? createHash("sha256") : createHash("sha1").update(`blob ${file.size}\0`);
  for await (const chunk of createReadStream(path, { highWaterMark: 4 * 2 ** 20 })) hash.update(chunk);
  return hash.digest("hex") === file.digest;
}

/** One try at completing `path`, from wherever an earlier one stopped. */
export async function fetchFile(source: HubSource, file: HubFile, path: string): Promise<void> {
  if (sizeOf(path) < file.size) await append(source, file, path);
  if (sizeOf(path) < file.size) throw new Error("the connection closed early");
  if (await isIntact(file, path)) return;
  await rm(path);
  throw new Error("the content does not match its checksum");
}

async function append(source: HubSource, file: HubFile, path: string): Promise<void> {
  const silent = new AbortController();
  const timer = setTimeout(() => silent.abort(new Error(`nothing came for ${silenceMs / 1000} s`)), silenceMs);
  const output = await open(path, "a");
  try {
    const response = await request(source, file.url, silent.signal, sizeOf(path));
    // A server that ignores the range sends the whole file.
    if (response.status !== 206) await output.truncate(0);
    let size = sizeOf(path);
    for await (const chunk of response.body ?? []) {
      await output.appendFile(chunk);
      timer.refresh();
      size += chunk.length;
      if (size > file.size) break;
    }
    await output.sync();
  } finally {
    clearTimeout(timer);
    await output.close();
  }
}
