import type { Bus, NatsAccess } from "../protocol/bus.js";
import { Connection, type ConnectOptions } from "./connection.js";
import { Joiner, split } from "./pieces.js";

/** Rejects with an `InputError` if the server refuses the credentials, or stays out of reach. */
export async function connectBus(access: NatsAccess, options: ConnectOptions = {}): Promise<Bus> {
  const connection = await Connection.open(access, options);
  return {
    get connected(): boolean {
      return connection.connected;
    },
    publish(subject, message): void {
      const pieces = split(Buffer.from(JSON.stringify(message)), connection.maxPayload);
      for (const piece of pieces) connection.publish(subject, piece);
    },
    subscribe(subject, handle): () => void {
      const joiner = new Joiner();
      return connection.subscribe(subject, (data) => {
        const message = joiner.add(data);
        if (message) handle(JSON.parse(message.toString()));
      });
    },
    flush: () => connection.flush(),
    close: () => connection.close(),
  };
}
