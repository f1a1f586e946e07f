import { z } from "zod";
import type { Piece, Sample } from "../dispatch/sample.js";
import { entryLifeMs, type Write } from "./redis-store.js";

/** What an earlier try of a request left: its seed, and its pieces by `<prompt>.<sample>`. */
export interface Past {
  fingerprint: string;
  seed: number;
  pieces: Map<string, Piece[]>;
}

const tokenId = z.int().min(0);
/** JSON has no −∞. */
const logprob = z.number().or(z.null().transform(() => Number.NEGATIVE_INFINITY));

const pieceSchema = z
  .object({
    offset: z.int().min(0),
    tokenIds: z.array(tokenId),
    logprobs: z.array(logprob),
    topLogprobs: z.array(z.array(z.tuple([tokenId, logprob]))).optional(),
    weightVersion: z.string(),
    finishReason: z.enum(["stop", "length"]).optional(),
  })
  .refine(({ tokenIds, logprobs, topLogprobs = logprobs }) =>
    [logprobs, topLogprobs].every(({ length }) => length === tokenIds.length),
  );

/**
 * A stored entry has the fields `owner`, `fingerprint`, `seed`, and a JSON piece at each `<prompt>.<sample>@<offset>`.
 * Throws if one is damaged.
 */
export function readPast(fields: Map<string, string>): Past | undefined {
  const fingerprint = fields.get("fingerprint");
  if (fingerprint === undefined) return undefined;
  const pieces = new Map<string, Piece[]>();
  for (const [field, value] of fields) {
    const [name = "", offset] = field.split("@");
    if (offset === undefined) continue;
    if (!pieces.has(name)) pieces.set(name, []);
    pieces.get(name)?.push(pieceSchema.parse(JSON.parse(value)));
  }
  for (const list of pieces.values()) list.sort((a, b) => a.offset - b.offset);
  return { fingerprint, seed: z.int().parse(Number(fields.get("seed"))), pieces };
}

export interface EntrySpec {
  key: string;
  /** A digest of all in the request that decides its tokens. */
  fingerprint: string;
  seed: number;
  /** Called when another try of the same request has taken the entry. */
  superseded(): void;
}

/** One open request in the journal. It reads the samples when a write is due, so a token costs it nothing. */
export class Entry {
  private readonly samples = new Map<string, Sample>();
  /** What Redis is known to have, and since when. A sample's end counts as one more token. */
  private stored: { at: number; lengths: Map<string, number> } | undefined;

  constructor(
    readonly spec: EntrySpec,
    private readonly inherited: Past["pieces"] = new Map(),
  ) {}

  get past(): Past {
    const pieces = new Map([...this.samples].map(([name, sample]) => [name, sample.piecesFrom(0)]));
    return { fingerprint: this.spec.fingerprint, seed: this.spec.seed, pieces };
  }

  /** Gives the sample what an earlier try made of it, and journals it from here on. */
  follow(prompt: number, sample: Sample): void {
    const name = `${prompt}.${sample.index}`;
    this.samples.set(name, sample);
    for (const piece of this.inherited.get(name) ?? []) sample.accept(piece);
    this.inherited.delete(name);
  }

  /** The write that brings Redis up to date, if one is due, and what to call once it is done. */
  due(now: number): { write: Write; done(): void } | undefined {
    const { key, fingerprint, seed } = this.spec;
    const { stored } = this;
    const fields = stored ? [] : ["fingerprint", fingerprint, "seed", String(seed)];
    const lengths = new Map<string, number>();
    for (const [name, sample] of this.samples) {
      const from = stored?.lengths.get(name) ?? 0;
      const length = sample.tokenIds.length + (sample.finishReason ? 1 : 0);
      lengths.set(name, length);
      if (length === from) continue;
      for (const piece of sample.piecesFrom(from)) fields.push(`${name}@${piece.offset}`, JSON.stringify(piece));
    }
    if (stored && fields.length === 0 && now - stored.at < entryLifeMs / 4) return undefined;
    return {
      write: { key, action: stored ? "append" : "create", fields },
      done: () => {
        this.stored = { at: now, lengths };
      },
    };
  }

  /** Redis has lost the entry, so the next write is of all of it. */
  rewrite(): void {
    this.stored = undefined;
  }
}
