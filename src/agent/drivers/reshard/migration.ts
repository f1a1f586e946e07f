import type { Bus } from "../../../protocol/bus.js";
import type { GenerationRequest } from "../../../protocol/generation.js";
import type { Subject } from "../../../protocol/subjects.js";
import type { Member } from "../../../protocol/unit.js";
import { at, groupBy } from "../../../support/collections.js";
import type { SampleStream, SampleStreams } from "../streams.js";

/** Samples of one generation that go on at another node. `keys` names them in the order of `generation.samples`. */
interface MigratedSamples {
  move: number;
  generation: GenerationRequest;
  keys: string[];
}

/**
 * Passes paused samples between a unit's agents. In `ep` the first agent holds all requests, and in `tp` each holds its
 * own. If a message is lost, no agent lists its samples any more, and their gateway replays them.
 */
export class SampleMigration {
  constructor(
    private readonly bus: Bus,
    private readonly rankSubjects: string,
    private readonly self: Member,
  ) {}

  /** Adds what other agents send to `streams`, until the function that it returns is called. */
  receive(move: number, streams: SampleStreams): () => void {
    return this.bus.subscribe(this.subjectOf(this.self), (message) => {
      if (message.move === move) streams.adopt(message.generation, message.keys);
    });
  }

  send(move: number, to: Member, leaving: SampleStream[], streams: SampleStreams): void {
    for (const group of groupBy(leaving, ({ generation }) => generation.id).values()) {
      const samples = group.map(({ sample, output }) => ({ index: sample, tokenIds: output }));
      const generation = { ...at(group, 0).generation, samples };
      this.bus.publish(this.subjectOf(to), { move, generation, keys: group.map(({ key }) => key) });
      for (const { sample } of group) streams.cancel(generation.id, sample);
    }
  }

  private subjectOf({ instance }: Member): Subject<MigratedSamples> {
    return `${this.rankSubjects}.migration.${instance}`;
  }
}
