import { type Rows, rowOf, sliceColumns } from "../../kernels/index.js";
import { rowsBetween } from "../../kernels/workspace.js";
import { at, range, sumOf } from "../../support/collections.js";
import type { ExpertParallelGroup, ModelShard } from "./model-shard.js";
import { type ExpertRouting, RowsByExpert } from "./router.js";

/**
 * Expert parallelism in two all-to-alls. Dispatch sends a token once to each rank that computes any of its experts,
 * as a record of [hidden state, expert ids, weights]. Combine brings back that rank's weighted sum.
 */
export async function dispatchAndCombine(
  { kernels, workspace }: ModelShard,
  experts: ExpertParallelGroup,
  layer: number,
  x: Rows,
  routing: ExpertRouting,
  out: Rows,
): Promise<void> {
  const { group, maxTokens } = experts;
  const { perToken } = routing;
  const width = x.cols + 2 * perToken;
  const ranks = range(group.size);
  /** Each buffer has a slot of equal size for each rank. */
  const slot = (buffer: Rows, rank: number, rows = buffer.rows / group.size): Rows => {
    const start = (rank * buffer.rows) / group.size;
    return rowsBetween(buffer, start, start + rows);
  };

  const targetRanks = experts.assign(layer, routing.ids);
  const sent = tokensByRank(targetRanks, perToken, group.size);
  const sendBuffer = workspace.rows("dispatched", group.size * x.rows, width);
  const receiveBuffer = workspace.rows("received", group.size * maxTokens, width);
  const arrivals = await group.allToAll(
    sent.map((tokens, rank) =>
      writeRecords(x, routing, tokens, (choice) => targetRanks[choice] === rank, slot(sendBuffer, rank, tokens.length)),
    ),
    ranks.map((rank) => slot(receiveBuffer, rank).data),
  );

  const counts = arrivals.map(({ byteLength }) => byteLength / (width * Float32Array.BYTES_PER_ELEMENT));
  const queue = new RowsByExpert(experts.held(layer));
  for (const [rank, count] of counts.entries()) {
    for (let row = rank * maxTokens; row < rank * maxTokens + count; row++) {
      const ids = row * width + x.cols;
      for (let i = ids; i < ids + perToken; i++)
        queue.add(at(receiveBuffer.data, i), row, at(receiveBuffer.data, i + perToken));
    }
  }
  const sums = workspace.rows("expertSums", receiveBuffer.rows, x.cols);
  const replies = counts.map((count, rank) => slot(sums, rank, count).data.fill(0));
  const work = queue.work();
  if (work.length > 0) kernels.feedForward(sliceColumns(receiveBuffer, 0, x.cols), work, sums);
  experts.computed(
    layer,
    sumOf(work, ({ rows }) => rows.length),
  );

  const combined = workspace.rows("combined", sendBuffer.rows, x.cols);
  const parts = sent.map((tokens, rank) => slot(combined, rank, tokens.length));
  await group.allToAll(
    replies,
    parts.map(({ data }) => data),
  );
  for (const [rank, part] of parts.entries()) {
    if (part.rows > 0) kernels.scatterAdd(part, new Int32Array(at(sent, rank)), out);
  }
}

function tokensByRank(targetRanks: Int32Array, perToken: number, ranks: number): number[][] {
  const lists = range(ranks).map((): number[] => []);
  for (let choice = 0; choice < targetRanks.length; choice++) {
    const token = Math.floor(choice / perToken);
    const list = at(lists, at(targetRanks, choice));
    if (list.at(-1) !== token) list.push(token);
  }
  return lists;
}

/**
 * Packs the records for one rank. A choice that another rank is to compute gets the id −1, because the receiver may
 * hold a replica of that expert too.
 */
function writeRecords(
  x: Rows,
  { ids, weights, perToken }: ExpertRouting,
  tokens: number[],
  isTaken: (choice: number) => boolean,
  records: Rows,
): Float32Array {
  const { data, cols } = records;
  for (const [row, token] of tokens.entries()) {
    data.set(rowOf(x, token), row * cols);
    for (let i = 0; i < perToken; i++) {
      data[row * cols + x.cols + i] = isTaken(token * perToken + i) ? at(ids, token * perToken + i) : -1;
      data[row * cols + x.cols + perToken + i] = at(weights, token * perToken + i);
    }
  }
  return data;
}
