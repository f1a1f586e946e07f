"""The JSON that the agent and the plugin exchange. src/agent/drivers/reshard/protocol.ts has the agent's side."""

from typing import NotRequired

# Before Python 3.12, pydantic validates only this TypedDict.
from typing_extensions import TypedDict


class Attachment(TypedDict):
    """Where the `tp` server of this node has put its buffers."""

    handles: list[str]
    kvEnd: int
    scratchStart: int


class Settings(TypedDict):
    """The connector's `kv_connector_extra_config`."""

    nodes: int
    devices: int
    attachment: NotRequired[Attachment]


class ExpertTensor(TypedDict):
    """A stack of experts, whose bytes have the shape [expert, groups, inner, unit]. `tp` slices along `inner`."""

    offset: int
    groups: int
    inner: int
    unit: int


class KvDescription(TypedDict):
    """Each layer's bytes have the shape [block, head, token, content]."""

    offsets: list[int]
    shape: list[int]
    strides: list[int]
    modelHeads: int
    format: str


class RankDescription(TypedDict):
    """What one rank keeps in its shared buffer, and where."""

    handle: str
    experts: list[int]
    tensors: list[ExpertTensor]
    kv: KvDescription
    kvEnd: int
    scratchStart: int
    stageBytes: int


class BufferView(TypedDict):
    """Bytes of the shared buffer. The last dimension is contiguous. `blocks` selects along the first."""

    offset: int
    shape: list[int]
    strides: list[int]
    blocks: NotRequired[list[int]]


class RankView(TypedDict):
    rank: int
    view: BufferView


class BufferCopy(TypedDict):
    source: RankView
    targets: list[RankView]


class MoveStage(TypedDict):
    """Runs one list of copies, whose offsets count from `source` and `target`."""

    copies: int
    source: int
    target: int
    poisonBytes: int


class MovePlan(TypedDict):
    copies: list[list[BufferCopy]]
    stages: list[MoveStage]
    zeros: list[RankView]


class RequestBlocks(TypedDict):
    """The KV of a request's first `tokens` tokens."""

    blocks: list[int]
    tokens: int


class BlockReservation(TypedDict):
    """For each data-parallel rank, how many blocks a move has filled and how many requests will come for them."""

    move: int
    blocks: list[int]
    requests: list[int]


class TransferParams(TypedDict):
    """A request's `kv_transfer_params`."""

    key: str
    reservation: BlockReservation
    moved: NotRequired[RequestBlocks]
