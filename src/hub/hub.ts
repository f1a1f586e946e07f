import { z } from "zod";
import { InputError } from "../support/errors.js";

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

/** A refusal is an `InputError`, and anything else may pass. `fetch` keeps the token from other origins. */
export async function request(source: HubSource, url: string, signal: AbortSignal, from = 0): Promise<Response> {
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
    const cure = token ? "the token has no access to it" : "if it is private or gated, give a token";
    throw new InputError(`the hub refused ${repository} (HTTP ${response.status}): check the name; ${cure}`);
  }
  if (response.status === 404) throw new InputError(`the hub has no ${repository} at revision ${revision}`);
  throw new Error(`HTTP ${response.status}`);
}

/** The files of a revision. Their URLs name its commit, so a push during the download cannot mix two. */
export async function listFiles(source: HubSource): Promise<HubFile[]> {
  const { endpoint, repository, revision } = source;
  const url = `${endpoint}/api/models/${repository}/revision/${encodeURIComponent(revision)}?blobs=true`;
  const response = await request(source, url, AbortSignal.timeout(60_000));
  const answer = revisionSchema.safeParse(await response.json().catch(() => undefined));
  if (!answer.success) throw new Error("the answer is not a list of files with checksums");
  return answer.data.siblings.map(({ rfilename, size, blobId, lfs }) => ({
    name: rfilename,
    url: `${endpoint}/${repository}/resolve/${answer.data.sha}/${rfilename}`,
    size,
    digest: lfs?.sha256 ?? blobId,
  }));
}
