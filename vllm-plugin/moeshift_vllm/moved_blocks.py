"""Keeps the blocks that a move has filled out of the scheduler's hands, until their requests are scheduled."""

import time
from collections.abc import Callable

from vllm.v1.core.block_pool import BlockPool
from vllm.v1.core.kv_cache_utils import KVCacheBlock

from .protocol import RequestBlocks, TransferParams

# A request that was cancelled during the switch never arrives.
ARRIVAL_SECONDS = 10.0

# Held blocks can leave no room for the request at the head of the queue, while nothing runs that would free any.
STALL_SECONDS = 2.0


class MovedBlocks:
    def __init__(self, pool: BlockPool, rank: int, clock: Callable[[], float] = time.monotonic) -> None:
        self.pool_was_used = False
        """Whether a request has been given blocks since the server was paused. It may have written over moved ones."""
        self.claims: dict[str, RequestBlocks] = {}
        """By the id of a request that has arrived and is not scheduled yet."""
        self._pool = pool
        self._rank = rank
        self._clock = clock
        self._move = 0
        self._reserved: list[KVCacheBlock] = []
        self._expected = 0
        self._last_arrival = self._last_progress = clock()
        self._lent: RequestBlocks | None = None

    @property
    def awaits_requests(self) -> bool:
        return bool(self._reserved)

    def arrive(self, request_id: str, params: TransferParams) -> None:
        """Every request carries the reservation, so whichever comes first after a move can make it."""
        reservation = params["reservation"]
        if reservation["move"] > self._move:
            self._move = reservation["move"]
            self._reserve(reservation["blocks"][self._rank], reservation["requests"][self._rank])
        moved = params.get("moved")
        if not moved or reservation["move"] != self._move or not self._reserved:
            return
        if max(moved["blocks"]) > len(self._reserved):
            return
        self._pool.touch(self._blocks_of(moved))
        self.claims[request_id] = moved
        self._last_arrival = self._last_progress = self._clock()
        self._expected -= 1
        if self._expected == 0:
            self._end_reservation()

    def lend(self, request_id: str) -> RequestBlocks | None:
        """Frees a request's blocks just before the scheduler allocates for it, so that it does not need room twice."""
        self._take_back()
        self._lent = self.claims.get(request_id)
        if self._lent:
            self._pool.free_blocks(self._blocks_of(self._lent))
        return self._lent

    def allocated(self, request_id: str) -> RequestBlocks | None:
        """The scheduler has given the request its own blocks. Returns those that it must be filled from."""
        self.pool_was_used = True
        if self._lent is None or self._lent is not self.claims.get(request_id):
            return None
        self._lent = None
        return self.claims.pop(request_id)

    def drop(self, request_id: str) -> RequestBlocks | None:
        claim = self.claims.pop(request_id, None)
        if claim:
            self._pool.free_blocks(self._blocks_of(claim))
        return claim

    def end_step(self, made_progress: bool) -> None:
        self._take_back()
        now = self._clock()
        if now - self._last_arrival > ARRIVAL_SECONDS:
            self._end_reservation()
        if made_progress:
            self._last_progress = now
        elif self.claims and now - self._last_progress > STALL_SECONDS:
            self.drop(next(reversed(self.claims)))

    def _reserve(self, blocks: int, requests: int) -> None:
        self._end_reservation()
        if requests > 0 and not self.pool_was_used:
            # Block 0 is vLLM's null block.
            self._reserved = self._pool.blocks[1 : blocks + 1]
            self._pool.touch(self._reserved)
            self._expected = requests
            self._last_arrival = self._clock()

    def _end_reservation(self) -> None:
        self._pool.free_blocks(self._reserved)
        self._reserved = []

    def _take_back(self) -> None:
        """The scheduler had no room for the request that was lent its blocks, and has allocated nothing since."""
        if self._lent:
            self._pool.touch(self._blocks_of(self._lent))
        self._lent = None

    def _blocks_of(self, claim: RequestBlocks) -> list[KVCacheBlock]:
        return [self._pool.blocks[block] for block in claim["blocks"] if block != 0]
