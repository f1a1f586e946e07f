import { readlink, realpath } from "node:fs/promises";
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from "node:path";
import { codeOf, InputError } from "./errors.js";
import { unreadable } from "./text.js";

/** The most symbolic links that Linux follows in one path. */
const maxLinks = 40;

/** A folder that a path may not leave, by its name or through a link. */
export class Volume {
  /** `title` names it in errors. */
  constructor(
    readonly root: string,
    private readonly title: string,
  ) {}

  /** The claim that `path` was given within, if any. */
  static claimOf(path: string, claimPaths: string[]): Volume | undefined {
    const root = claimPaths.find((folder) => isWithin(folder, path));
    return root === undefined ? undefined : new Volume(root, "its claim");
  }

  /** Where `path` really is, or would be created. A relative one starts at the root. */
  async confine(path: string): Promise<string> {
    const [named, root] = [resolve(this.root, path), await destination(this.root)];
    // The name is checked first, so that an error reveals nothing about what exists outside.
    const target = isWithin(this.root, named) || isWithin(root, named) ? await destination(named) : undefined;
    if (target !== undefined && isWithin(root, target)) return target;
    throw new InputError(`${named} leads out of ${this.title}, ${this.root}`);
  }
}

/** Throws if one of `paths` is named within a claim, and leads out of it. */
export async function confineToClaims(paths: (string | undefined)[], claimPaths: string[]): Promise<void> {
  for (const path of paths) if (path !== undefined) await Volume.claimOf(path, claimPaths)?.confine(path);
}

/** `realpath`, which also follows a link to something that does not exist yet, as a write would. */
async function destination(path: string, links = 0): Promise<string> {
  try {
    return await realpath(path);
  } catch (error) {
    if (!["ENOENT", "ENOTDIR"].includes(codeOf(error) ?? "") || links > maxLinks) throw unreadable(path, error);
  }
  const folder = await destination(dirname(path), links);
  const place = join(folder, basename(path));
  const link = await readlink(place).catch(() => undefined);
  // `resolve` would cancel a `..` against the name before it, which may be a link too.
  return link === undefined ? place : destination(isAbsolute(link) ? link : `${folder}${sep}${link}`, links + 1);
}

function isWithin(root: string, path: string): boolean {
  const way = relative(root, path);
  return way.split(sep)[0] !== ".." && !isAbsolute(way);
}
