import type { ServerResponse } from "node:http";
import { type Clock, every } from "../../support/clock.js";

const heartbeatMs = 10_000;

/**
 * Server-sent events. The headers wait for the first event or heartbeat, so that a request which fails early
 * still gets its own status.
 */
export class EventStream {
  private spoke = false;
  private unreadBytes = 0;
  private readonly stopHeartbeat: () => void;

  constructor(
    private readonly response: ServerResponse,
    clock: Clock,
    private readonly maxUnreadBytes: number,
  ) {
    this.stopHeartbeat = every(clock, heartbeatMs, () => this.beat());
    response.once("close", this.stopHeartbeat);
  }

  send(data: string): void {
    this.spoke = true;
    this.write(`data: ${data}\n\n`);
  }

  end(data: string): void {
    this.stopHeartbeat();
    this.send(data);
    this.response.end();
  }

  private beat(): void {
    if (this.response.writableEnded) return;
    // A burst, as when a request resumes, may pass the limit for a while as long as the reader is gaining on it.
    const unread = this.response.writableLength;
    if (this.unreadBytes > this.maxUnreadBytes && unread >= this.unreadBytes) this.response.destroy();
    // Proxies close a silent connection, and a held request may be silent for minutes.
    else if (!this.spoke) this.write(": waiting\n\n");
    this.unreadBytes = unread;
    this.spoke = false;
  }

  private write(text: string): void {
    if (!this.response.headersSent) {
      this.response.writeHead(200, {
        "Content-Type": "text/event-stream; charset=utf-8",
        "Cache-Control": "no-cache",
        "X-Accel-Buffering": "no",
      });
    }
    this.response.write(text);
  }
}
