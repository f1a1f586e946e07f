"""Carries out a move that the agent has planned: copies between the shared buffers of the `ep` server's ranks.

That server makes the moves of both directions, because its group has exactly one rank on every device of the unit.
"""

import math
from dataclasses import dataclass, field
from datetime import timedelta

import torch
import torch.distributed as dist

from .protocol import BufferCopy, BufferView, MovePlan, MoveStage

# Two stages are under way at a time, and each has a part to send from and a part to receive in.
SCRATCH_PARTS = 4

TIMEOUT = timedelta(minutes=2)

WORDS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class _Scratch:
    """Hands out consecutive pieces of one part of the scratch space."""

    def __init__(self, data: torch.Tensor) -> None:
        self._rest = data

    def take(self, view: BufferView) -> torch.Tensor:
        rows, *row_shape = view["shape"]
        size = (len(view["blocks"]) if "blocks" in view else rows) * math.prod(row_shape)
        if size > len(self._rest):
            raise ValueError("a stage of the move is larger than the scratch space")
        piece, self._rest = self._rest[:size], self._rest[size:]
        return piece


@dataclass
class _StageInFlight:
    target: int
    requests: list[dist.Work] = field(default_factory=list)
    arrivals: list[tuple[torch.Tensor, BufferView]] = field(default_factory=list)


class Mover:
    def __init__(self, data: torch.Tensor, scratch: torch.Tensor, group: dist.ProcessGroup) -> None:
        self._data = data
        self._scratch = scratch.chunk(SCRATCH_PARTS)
        self._group = group
        self._rank = group.rank()
        self._block_indexes: dict[int, torch.Tensor] = {}

    def run(self, move: MovePlan) -> None:
        """A stage is written only after the next one has been read and sent, so transfers overlap with copies."""
        # NCCL needs every rank in the first operation of a group, and a rank may have no part in the first stage.
        dist.all_reduce(self._data.new_zeros(1), group=self._group)
        previous = None
        for index, stage in enumerate(move["stages"]):
            outgoing, incoming = self._scratch[index % 2 :: 2]
            current = self._start(stage, move["copies"][stage["copies"]], _Scratch(outgoing), _Scratch(incoming))
            if previous:
                self._finish(previous)
            previous = current
        if previous:
            self._finish(previous)
        for zeros in move["zeros"]:
            if zeros["rank"] == self._rank:
                self._words(zeros["view"], 0).zero_()
        # The other server reads this memory from another process, which no stream of ours orders.
        if self._data.is_cuda:
            torch.cuda.synchronize(self._data.device)

    def _start(
        self, stage: MoveStage, copies: list[BufferCopy], outgoing: _Scratch, incoming: _Scratch
    ) -> _StageInFlight:
        flight = _StageInFlight(stage["target"])
        operations = []
        for copy in copies:
            source = copy["source"]
            is_mine = source["rank"] == self._rank
            packed = self._pack(source["view"], stage["source"], outgoing) if is_mine else None
            for target in copy["targets"]:
                if target["rank"] == self._rank:
                    piece = incoming.take(target["view"]) if packed is None else packed
                    flight.arrivals.append((piece, target["view"]))
                    if packed is None:
                        operations.append(dist.P2POp(dist.irecv, piece, group=self._group, group_peer=source["rank"]))
                elif packed is not None:
                    operations.append(dist.P2POp(dist.isend, packed, group=self._group, group_peer=target["rank"]))
        # All bits set is a NaN in every floating-point format that vLLM uses.
        self._data[stage["source"] : stage["source"] + stage["poisonBytes"]].fill_(0xFF)
        if operations:
            flight.requests = dist.batch_isend_irecv(operations)
        return flight

    def _finish(self, flight: _StageInFlight) -> None:
        for request in flight.requests:
            request.wait(TIMEOUT)
        for piece, view in flight.arrivals:
            target = self._words(view, flight.target, piece)
            target.copy_(piece.view(target.dtype).view(target.shape))

    def _pack(self, view: BufferView, base: int, scratch: _Scratch) -> torch.Tensor:
        piece = scratch.take(view)
        source = self._words(view, base, piece)
        packed = piece.view(source.dtype).view(-1, *source.shape[1:])
        if "blocks" not in view:
            packed.copy_(source)
            return piece
        # Every layer has the same blocks, so their list goes to the device once.
        if id(view) not in self._block_indexes:
            self._block_indexes[id(view)] = torch.tensor(view["blocks"], device=source.device)
        torch.index_select(source, 0, self._block_indexes[id(view)], out=packed)
        return piece

    def _words(self, view: BufferView, base: int, partner: torch.Tensor | None = None) -> torch.Tensor:
        """The view in the widest integers that suit it and the tensor that it is copied to or from."""
        *shape, run = view["shape"]
        strides, offset = view["strides"][:-1], base + view["offset"]
        word = math.gcd(8, run, offset, *strides, 0 if partner is None else partner.data_ptr())
        words = self._data.view(WORDS[word])
        return words.as_strided([*shape, run // word], [*(stride // word for stride in strides), 1], offset // word)
