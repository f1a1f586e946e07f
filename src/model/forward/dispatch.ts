import { at, range } from "../../support/collections.js";
import { type Rows, rowOf, sliceColumns } from "../../tensor/index.js";
import type { ExpertRanks, ModelShard } from "./block.js";
import { type Expert, ExpertQueue, type Routing } from "./experts.js";
import { rowsBetween } from "./workspace.js";

/**
 * Expert parallelism in two all-to-alls. Dispatch sends a token once to each rank that holds any of its experts,
 * as a record of [hidden state, expert ids, weights]. Combine brings back that rank's weighted sum.
 */
export async function dispatchAndCombine(
  { kernels, workspace }: ModelShard,
  { group, owners, maxTokens }: ExpertRanks,
  experts: readonly (Expert | undefined)[],
  x: Rows,
  routing: Routing,
  out: Rows,
): Promise<void> {
  const { perToken } = routing;
  const width = x.cols + 2 * perToken;
  const ranks = range(group.size);
  /** Buffers have a slot of equal size for each rank. */
  const slot = (buffer: Rows, rank: number, rows = buffer.rows / group.size): Rows => {
    const start = (rank * buffer.rows) / group.size;
    return rowsBetween(buffer, start, start + rows);
  };

  const sent = tokensByRank(routing, owners, group.size);
  const outbox = workspace.rows("dispatched", group.size * x.rows, width);
  const inbox = workspace.rows("received", group.size * maxTokens, width);
  const arrivals = await group.allToAll(
    sent.map((tokens, rank) => writeRecords(x, routing, tokens, slot(outbox, rank, tokens.length))),
    ranks.map((rank) => slot(inbox, rank).data),
  );

  const counts = arrivals.map(({ byteLength }) => byteLength / (width * Float32Array.BYTES_PER_ELEMENT));
  const queue = new ExpertQueue(experts);
  for (const [rank, count] of counts.entries()) {
    for (let row = rank * maxTokens; row < rank * maxTokens + count; row++) {
      const ids = row * width + x.cols;
      for (let i = ids; i < ids + perToken; i++) queue.add(at(inbox.data, i), row, at(inbox.data, i + perToken));
    }
  }
  const sums = workspace.rows("expertSums", inbox.rows, x.cols);
  const replies = counts.map((count, rank) => slot(sums, rank, count).data.fill(0));
  queue.run(kernels, sliceColumns(inbox, 0, x.cols), sums);

  const combined = workspace.rows("combined", outbox.rows, x.cols);
  const parts = sent.map((tokens, rank) => slot(combined, rank, tokens.length));
  await group.allToAll(
    replies,
    parts.map(({ data }) => data),
  );
  for (const [rank, part] of parts.entries()) {
    if (part.rows > 0) kernels.scatterAdd(part, new Int32Array(at(sent, rank)), out);
  }
}

function tokensByRank({ ids, perToken }: Routing, owners: number[], ranks: number): number[][] {
  const lists = range(ranks).map((): number[] => []);
  for (let choice = 0; choice < ids.length; choice++) {
    const token = Math.floor(choice / perToken);
    const list = at(lists, at(owners, at(ids, choice)));
    if (list.at(-1) !== token) list.push(token);
  }
  return lists;
}

function writeRecords(x: Rows, { ids, weights, perToken }: Routing, tokens: number[], records: Rows): Float32Array {
  const { data, cols } = records;
  for (const [row, token] of tokens.entries()) {
    data.set(rowOf(x, token), row * cols);
    for (let i = 0; i < perToken; i++) {
      data[row * cols + x.cols + i] = at(ids, token * perToken + i);
      data[row * cols + x.cols + perToken + i] = at(weights, token * perToken + i);
    }
  }
  return data;
}
