import { createHash } from "node:crypto";
import { createReadStream, statSync } from "node:fs";
import { open, rm } from "node:fs/promises";
import { z } from "zod";
import { InputError } from "../../support/errors.js";

export interface HubSource {
  endpoint: string;
  repository: string;
  revision: string;
  token?: string;
}

export interface HubFile {
  name: string;
  url: string;
  size: number;
  /** SHA-256 of the content for a large file, and Git's SHA-1 of the blob for a small one. */
  digest: string;
}

const revisionSchema = z.object({
  sha: z.string().regex(/^[0-9a-f]+$/),
  siblings: z.array(
    z.object({
      rfilename: z.string(),
      size: z.int().min(0),
      blobId: z.string().regex(/^[0-9a-f]{40}$/),
      lfs: z.object({ sha256: z.string().regex(/^[0-9a-f]{64}$/) }).nullish(),
    }),
  ),
});

/**
 * Throws an `InputError` if the hub refuses; other errors are worth a retry. `fetch` does not send the token to another
 * origin after a redirect.
 */
async function hubRequest(source: HubSource, url: string, signal: AbortSignal, from = 0): Promise<Response> {
  const { repository, revision, token } = source;
  const headers = {
    "accept-encoding": "identity",
    ...(token && { authorization: `Bearer ${token}` }),
    ...(from > 0 && { range: `bytes=${from}-` }),
  };
  const response = await fetch(url, { headers, signal });
  if (response.ok) return response;
  await response.body?.cancel();
  if (response.status === 401 || response.status === 403) {
    const remedy = token ? "the token has no access to it" : "if it is private or gated, give a token";
    throw new InputError(`the hub refused ${repository} (HTTP ${response.status}): check the name; ${remedy}`);
  }
  if (response.status === 404) throw new InputError(`the hub has no ${repository} at revision ${revision}`);
  throw new Error(`HTTP ${response.status}`);
}

/** The files of a revision. Their URLs name its commit, so a push during the download cannot mix two. */
export async function listFiles(source: HubSource): Promise<HubFile[]> {
  const { endpoint, repository, revision } = source;
  const url = `${endpoint}/api/models/${repository}/revision/${encodeURIComponent(revision)}?blobs=true`;
  const response = await hubRequest(source, url, AbortSignal.timeout(60_000));
  const answer = revisionSchema.safeParse(await response.json().catch(() => undefined));
  if (!answer.success) throw new Error("the answer is not a list of files with checksums");
  return answer.data.siblings.map(({ rfilename, size, blobId, lfs }) => ({
    name: rfilename,
    url: `${endpoint}/${repository}/resolve/${answer.data.sha}/${rfilename}`,
    size,
    digest: lfs?.sha256 ?? blobId,
  }));
}

const silenceMs = 60_000;

export const fileSize = (path: string): number => statSync(path, { throwIfNoEntry: false })?.size ?? -1;

/** Whether the file at `path` has the size and checksum that the hub lists. */
export async function isIntact(file: HubFile, path: string): Promise<boolean> {
  if (fileSize(path) !== file.size) return false;
  const hash = file.digest.length === 64 ? createHash("sha256") : createHash("sha1").update(`blob ${file.size}\0`);
  for await (const chunk of createReadStream(path, { highWaterMark: 4 * 2 ** 20 })) hash.update(chunk);
  return hash.digest("hex") === file.digest;
}

/** Makes one attempt to complete the file at `path`, resuming where an earlier attempt stopped. */
export async function fetchFile(source: HubSource, file: HubFile, path: string): Promise<void> {
  if (fileSize(path) < file.size) await append(source, file, path);
  if (fileSize(path) < file.size) throw new Error("the connection closed early");
  if (await isIntact(file, path)) return;
  await rm(path);
  throw new Error("the content does not match its checksum");
}

async function append(source: HubSource, file: HubFile, path: string): Promise<void> {
  const silent = new AbortController();
  const timer = setTimeout(() => silent.abort(new Error(`nothing came for ${silenceMs / 1000} s`)), silenceMs);
  const output = await open(path, "a");
  try {
    const response = await hubRequest(source, file.url, silent.signal, fileSize(path));
    // A server that ignores the range sends the whole file.
    if (response.status !== 206) await output.truncate(0);
    let size = fileSize(path);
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
