import { setImmediate as nextTurn } from "node:timers/promises";
import type { PointToPoint } from "../collective/types.js";
import { at, range, sumOf } from "../support/collections.js";
import { bytesPerElement, type Kernels, type Matrix, sliceRows, viewMatrix } from "../tensor/index.js";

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

export interface Pace {
  /** The same on every rank. */
  messageBytes?: number;
  /** Awaited between messages. */
  turn?: (() => Promise<unknown>) | undefined;
}

/** Carries lists of matrix views between ranks. Both ends must give lists of the same shapes. */
export class Courier {
  private readonly messageBytes: number;
  private readonly spareBuffers: ArrayBuffer[] = [];

  constructor(
    private readonly link: PointToPoint,
    private readonly kernels: Kernels,
    private readonly pace: Pace = {},
  ) {
    this.messageBytes = pace.messageBytes ?? defaultMessageBytes;
  }

  async send(to: number, views: Matrix[]): Promise<void> {
    await this.eachMessage(views, async (pieces) => {
      for (const { view, dense } of pieces) if (dense !== view) this.kernels.copy(view, dense);
      await this.link.send(to, contentOf(pieces));
    });
  }

  async receive(from: number, views: Matrix[]): Promise<void> {
    await this.eachMessage(views, async (pieces) => {
      await this.link.receive(from, contentOf(pieces));
      for (const { view, dense } of pieces) if (dense !== view) this.kernels.copy(dense, view);
    });
  }

  /** Copies within the rank, in pieces of the same size. */
  async copy(sources: Matrix[], targets: Matrix[], signal: AbortSignal): Promise<void> {
    const targetMessages = messagesOf(targets, this.messageBytes);
    for (const [index, message] of messagesOf(sources, this.messageBytes).entries()) {
      await this.pace.turn?.();
      signal.throwIfAborted();
      for (const [piece, source] of message.entries()) {
        this.kernels.copy(source, targetMessages[index]?.[piece] as Matrix);
      }
      await nextTurn();
    }
  }

  /** Dense views travel straight from and to their place. The others pass through a staging buffer. */
  private async eachMessage(views: Matrix[], carry: (pieces: Piece[]) => Promise<void>): Promise<void> {
    const messages = messagesOf(views, this.messageBytes).values();
    const lane = async (): Promise<void> => {
      for (const message of messages) {
        const stagedBytes = sumOf(message, (view) => (isDense(view) ? 0 : paddedBytes(view)));
        const buffer = stagedBytes > 0 ? this.stagingBuffer(stagedBytes) : noBuffer;
        await carry(stage(message, buffer));
        if (stagedBytes > 0) this.spareBuffers.push(buffer);
        await nextTurn();
        // Not between taking a message and carrying it, or the lanes could change their order.
        await this.pace.turn?.();
      }
    };
    await Promise.all(range(messagesInFlight).map(lane));
  }

  private stagingBuffer(bytes: number): ArrayBuffer {
    const spare = this.spareBuffers.findLastIndex(({ byteLength }) => byteLength >= bytes);
    return spare < 0 ? new ArrayBuffer(2 ** Math.ceil(Math.log2(bytes))) : at(this.spareBuffers.splice(spare, 1), 0);
  }
}

interface Piece {
  view: Matrix;
  dense: Matrix;
}

function stage(message: Matrix[], buffer: ArrayBuffer): Piece[] {
  let offset = 0;
  return message.map((view) => {
    if (isDense(view)) return { view, dense: view };
    const dense = viewMatrix(view.dtype, buffer, offset, view.rows, view.cols);
    offset += paddedBytes(view);
    return { view, dense: view.scales ? { ...dense, scales: view.scales } : dense };
  });
}

/** Cuts views between rows and packs them into messages of `messageBytes`, or of one row if that is more. */
function messagesOf(views: Matrix[], messageBytes: number): Matrix[][] {
  const messages: Matrix[][] = [];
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
