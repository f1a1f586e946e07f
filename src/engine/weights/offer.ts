import { connectBus } from "../../bus/bus.js";
import type { ShardStore } from "../../parallel/manifest.js";
import { areaOf, type Placement } from "../../parallel/placement.js";
import { type ServiceRef, Subjects } from "../../protocol/subjects.js";
import { at } from "../../support/collections.js";
import { messageOf } from "../../support/errors.js";
import type { Logger } from "../../support/log.js";
import { asksOf, type Fetch, type FetchSite, type Holding, joinFetch } from "./messages.js";

export interface OfferOptions extends FetchSite {
  service: ServiceRef;
  /** The same on every rank, and new for every set of weights. */
  name: string;
  rank: number;
  /** Of all the trainer's ranks. */
  placement: Placement;
  /** This rank's shards, in the width of the served checkpoint. */
  store: ShardStore;
  log: Logger;
}

export interface Offer {
  /** Once this resolves, the store may change. A fetch that is under way fails. */
  close(): Promise<void>;
}

/** Lets a service's nodes fetch one trainer rank's shards, as often as they need to, until the offer is closed. */
export async function offerWeights(options: OfferOptions): Promise<Offer> {
  const { service, name, rank, store, nats, log } = options;
  const holding = holdingOf(options);
  const closing = new AbortController();
  const giving = new Set<Promise<void>>();
  const give = (fetch: Fetch): void => {
    const work = joinFetch(fetch, fetch.devices + fetch.givers.indexOf(rank), store, options, closing.signal)
      .catch((error: unknown) => log.warn({ cause: messageOf(error) }, "a node did not get the offered weights"))
      .finally(() => giving.delete(work));
    giving.add(work);
  };
  const bus = await connectBus(nats, { name: `offer ${name}/${rank}`, log });
  const unsubscribe = bus.subscribe(asksOf(new Subjects(service).offer(name)), (ask) => {
    if (holding.shards.length === 0) return;
    if (ask.type === "describe") bus.publish(ask.replyTo, holding);
    else give(ask.fetch);
  });
  await bus.flush();
  return {
    async close(): Promise<void> {
      unsubscribe();
      closing.abort(new Error("the offer was closed"));
      await Promise.all([...giving, bus.close()]);
    },
  };
}

function holdingOf({ rank, placement, store }: OfferOptions): Holding {
  const all = [...placement].flatMap(([tensor, shards]) =>
    shards.filter(({ box }) => areaOf(box) > 0).map((shard) => ({ tensor, ...shard })),
  );
  return {
    rank,
    givers: [...new Set(all.map((shard) => shard.rank))].sort((a, b) => a - b),
    shards: all
      .filter((shard) => shard.rank === rank)
      .map(({ tensor, box }) => ({ tensor, box, dtype: at(store.views(tensor, box), 0).dtype })),
  };
}
