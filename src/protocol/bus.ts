import type { Subject } from "./subjects.js";

/**
 * Typed JSON messages over NATS. Delivery is at most once, and in order from any one publisher. A message
 * larger than the server's max_payload travels in pieces.
 */
export interface Bus {
  /** False while the connection is down. It reconnects and resubscribes by itself. */
  readonly connected: boolean;
  publish<Message>(subject: Subject<Message>, message: NoInfer<Message>): void;
  /** Returns a function that ends the subscription. A handler that throws is logged, and stays subscribed. */
  subscribe<Message>(subject: Subject<Message>, handle: (message: Message) => void): () => void;
  /** Resolves once the server has everything said so far, subscriptions included. */
  flush(): Promise<void>;
  close(): Promise<void>;
}

/** How to reach NATS. Plain data, so that it can be handed to a worker thread. */
export interface NatsAccess {
  url: string;
  token?: string;
  /** The text of a NATS credentials file: a user JWT and its seed. */
  credentials?: string;
  /** PEM certificates to trust. */
  ca?: string;
}
