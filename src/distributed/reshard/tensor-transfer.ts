import { setImmediate as nextTurn } from "node:timers/promises";
import { bytesPerElement, type Kernels, type Matrix, sliceRows, viewMatrix } from "../../kernels/index.js";
import { at, range, sumOf } from "../../support/collections.js";
import type { PointToPoint } from "../collective/process-group.js";

/** Small enough that a step which runs beside a transfer is hardly delayed by one message. */
const defaultMessageBytes = 2 ** 20;
const messagesInFlight = 2;
const noBuffer = new ArrayBuffer(0);

const rowBytes = ({ cols, dtype }: Matrix): number => cols * bytesPerElement(dtype);
/** Rounded up so that whatever follows in a staging buffer is aligned. */
const paddedBytes = (view: Matrix): number => Math.ceil((view.rows * rowBytes(view)) / 4) * 4;
const isDense = ({ rows, cols, stride }: Matrix): boolean => rows === 1 || cols === stride;

/** The elements of each dense view, and then any scales of its rows. */
function contentOf(pieces: Piece[]): ArrayBufferView[] {
  const content: ArrayBufferView[] = [];
  for (const { dense } of pieces) {
    const { data, rows, cols, scales } = dense;
    content.push(data.length === rows * cols ? data : data.subarray(0, rows * cols));
    if (scales) content.push(scales.subarray(0, rows));
  }
  return content;
}

/** Limits how much a transfer delays the steps that run beside it. */
export interface TransferPacing {
  /** It must be the same on every rank. */
  messageBytes?: number;
  /** Is awaited between messages, so that the caller can hold the transfer back. */
  turn?: (() => Promise<unknown>) | undefined;
}

/** The views whose contents travel together, in order. */
export type TensorMessage = Matrix[];

/** Sends lists of matrix views in messages of a bounded size. Both ends must `pack` lists of the same shapes. */
export class TensorTransfer {
  private readonly messageBytes: number;
  private readonly spareBuffers: ArrayBuffer[] = [];

  constructor(
    private readonly group: PointToPoint,
    private readonly kernels: Kernels,
    private readonly pacing: TransferPacing = {},
  ) {
    this.messageBytes = pacing.messageBytes ?? defaultMessageBytes;
  }

  pack(views: Matrix[]): TensorMessage[] {
    return messagesOf(views, this.messageBytes).map(joinNeighbours);
  }

  async send(to: number, messages: TensorMessage[]): Promise<void> {
    await this.eachMessage(messages, async (pieces) => {
      for (const { view, dense } of pieces) if (dense !== view) this.kernels.copy(view, dense);
      await this.group.send(to, contentOf(pieces));
    });
  }

  async receive(from: number, messages: TensorMessage[]): Promise<void> {
    await this.eachMessage(messages, async (pieces) => {
      await this.group.receive(from, contentOf(pieces));
      for (const { view, dense } of pieces) if (dense !== view) this.kernels.copy(dense, view);
    });
  }

  /** Copies within the rank, in pieces of the same size. */
  async copy(sources: Matrix[], targets: Matrix[], signal: AbortSignal): Promise<void> {
    const targetMessages = messagesOf(targets, this.messageBytes);
    for (const [index, message] of messagesOf(sources, this.messageBytes).entries()) {
      await this.pacing.turn?.();
      signal.throwIfAborted();
      for (const [piece, source] of message.entries()) {
        this.kernels.copy(source, targetMessages[index]?.[piece] as Matrix);
      }
      await nextTurn();
    }
  }

  /** Dense views travel straight from and to their place. The others pass through a staging buffer. */
  private async eachMessage(all: TensorMessage[], move: (pieces: Piece[]) => Promise<void>): Promise<void> {
    const messages = all.values();
    const loop = async (): Promise<void> => {
      for (const message of messages) {
        const stagedBytes = sumOf(message, (view) => (isDense(view) ? 0 : paddedBytes(view)));
        const buffer = stagedBytes > 0 ? this.stagingBuffer(stagedBytes) : noBuffer;
        await move(stage(message, buffer));
        if (stagedBytes > 0) this.spareBuffers.push(buffer);
        await nextTurn();
        // This must not come between taking a message and moving it, or two messages could change their order.
        await this.pacing.turn?.();
      }
    };
    await Promise.all(range(messagesInFlight).map(loop));
  }

  private stagingBuffer(bytes: number): ArrayBuffer {
    const spare = this.spareBuffers.findLastIndex(({ byteLength }) => byteLength >= bytes);
    return spare < 0 ? new ArrayBuffer(2 ** Math.ceil(Math.log2(bytes))) : at(this.spareBuffers.splice(spare, 1), 0);
  }
}

/** A view, and the contiguous memory that travels for it: the view itself, or a part of a staging buffer. */
interface Piece {
  view: Matrix;
  dense: Matrix;
}

function stage(message: TensorMessage, buffer: ArrayBuffer): Piece[] {
  let offset = 0;
  return message.map((view) => {
    if (isDense(view)) return { view, dense: view };
    const dense = viewMatrix(view.dtype, buffer, offset, view.rows, view.cols);
    offset += paddedBytes(view);
    return { view, dense: view.scales ? { ...dense, scales: view.scales } : dense };
  });
}

/** Cuts views between rows and packs them into messages of `messageBytes`, or of one row if that is more. */
function messagesOf(views: Matrix[], messageBytes: number): TensorMessage[] {
  const messages: TensorMessage[] = [];
  let room = 0;
  for (const view of views) {
    for (let row = 0; row < view.rows && view.cols > 0; ) {
      if (room < rowBytes(view)) {
        messages.push([]);
        room = Math.max(messageBytes, rowBytes(view));
      }
      const piece = sliceRows(view, row, Math.min(view.rows, row + Math.floor(room / rowBytes(view))));
      messages.at(-1)?.push(piece);
      room -= paddedBytes(piece);
      row += piece.rows;
    }
  }
  return messages;
}

/** Makes one view of those that follow one another in memory, since each piece of a message costs time. */
function joinNeighbours(message: TensorMessage): TensorMessage {
  const joined: TensorMessage = [];
  for (const view of message) {
    const last = joined.at(-1);
    if (last && isFollowedBy(last, view)) {
      const { dtype, data, rows, cols } = last;
      joined[joined.length - 1] = viewMatrix(
        dtype,
        data.buffer,
        data.byteOffset,
        1,
        rows * cols + view.rows * view.cols,
      );
    } else joined.push(view);
  }
  return joined;
}

function isFollowedBy(first: Matrix, second: Matrix): boolean {
  const isPlain = (view: Matrix): boolean => isDense(view) && !view.scales && view.dtype === first.dtype;
  const end = first.data.byteOffset + first.rows * rowBytes(first);
  return (
    isPlain(first) && isPlain(second) && second.data.buffer === first.data.buffer && second.data.byteOffset === end
  );
}
