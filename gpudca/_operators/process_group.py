"""`Ranks` over torch.distributed."""

import contextlib
import hashlib
import platform
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays import Array, Place, like, ops, to_numpy
from .._errors import DeviceError
from .ranks import Ranks

try:
    import torch
    import torch.distributed as dist
except ImportError as error:
    raise ImportError("gpudca.distributed needs PyTorch: pip install torch.") from error

_HALTS = ("stopped", "max_time")
#: How gloo and NCCL speak of a peer that has gone. Both raise a plain RuntimeError for much else.
_LOST_CONTACT = re.compile(r"peer|timed? ?out|connection|socket|pipe|remote|abort", re.IGNORECASE)
_ERRORS = (DeviceError, TypeError, ValueError, RuntimeError)


def _describe(value: Any, depth: int = 3) -> str:
    """A text that is equal on two ranks if the values are, with no addresses in it."""
    if isinstance(value, str | int | float | complex | np.generic | None):
        return repr(value)
    if hasattr(value, "dtype") and hasattr(value, "shape"):
        digest = hashlib.sha256(to_numpy(value).astype(complex).tobytes()).hexdigest()[:8]
        return f"<array of shape {tuple(value.shape)}, hash {digest}>"
    if isinstance(value, tuple | list):
        return f"({', '.join(_describe(item, depth) for item in value)})"
    if hasattr(value, "__qualname__") or depth == 0:
        return str(getattr(value, "__qualname__", type(value).__name__))
    fields = getattr(value, "__dict__", {}).items()
    listed = ", ".join(f"{k}={_describe(v, depth - 1)}" for k, v in fields if k[0] != "_")
    return f"{type(value).__name__}({listed})"


class ProcessGroup(Ranks):
    """What splitting the rows and splitting the columns have in common."""

    def __init__(self, group: Any, gpu: str | None) -> None:
        """`gpu` is the device on which this rank will work, if it is a GPU."""
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "torch.distributed is not initialised; start the program with torchrun and call "
                "torch.distributed.init_process_group() first, or use gpudca.solve."
            )
        self.group, self.rank = group, dist.get_rank(group)
        if self.rank < 0:
            raise ValueError("This process is not in group; call solve on the group's ranks only.")
        self.size, self.leads = dist.get_world_size(group), self.rank == 0
        self._wanted: str | None = None
        # After a bare `init_process_group()`, `get_backend` says only "undefined".
        backends = dict(pair.split(":") for pair in dist.get_backend_config(group).split(","))
        self._place = Place("torch", "cpu")
        if "cpu" not in backends or (backends.get("cuda") == "nccl" and all(self._gather(gpu))):
            gpu = gpu if gpu and ":" in gpu else f"cuda:{torch.cuda.current_device()}"
            self._place = Place("torch", gpu)

    def _exchange(self, collective: Callable[..., object], *arguments: Any, **more: Any) -> None:
        place = self._place
        try:
            # An exchange of objects goes through torch's current device.
            with torch.cuda.device(place.index) if place.is_cuda else contextlib.nullcontext():
                collective(*arguments, group=self.group, **more)
        except RuntimeError as error:
            if not _LOST_CONTACT.search(str(error)):
                raise
            raise RuntimeError(
                f"Rank {self.rank} lost contact with another rank, which has died or did not "
                f"answer within the group's timeout; see that rank's output. ({error})"
            ) from error

    def _added(self, part: Array) -> Array:
        tensor = self._place.put(ops.copy(part)).contiguous()
        self._exchange(dist.all_reduce, tensor)
        return Place.of(part).put(tensor)

    def _added_numbers(self, added: Any, copies: Sequence[float] = ()) -> np.ndarray:
        """The sums, then the leader's `copies`. Requests to stop ride along, at no exchange."""
        votes = [float(self._wanted == status) for status in _HALTS]
        totals = self._added(
            np.concatenate([votes, added, copies if self.leads else np.zeros(len(copies))])
        )
        self.halt = self.halt or next((s for s, n in zip(_HALTS, totals, strict=False) if n), None)
        return np.asarray(totals[len(_HALTS) :])

    def request_halt(self, status: str) -> None:
        self._wanted = self._wanted or status

    def _gather(self, own: object) -> list[Any]:
        gathered: list[Any] = [None] * self.size
        self._exchange(dist.all_gather_object, gathered, own)
        return gathered

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            kind = next((i for i, cls in enumerate(_ERRORS) if isinstance(error, cls)), -1)
            self._gather((kind, str(error)))
            error.add_note(f"This is rank {self.rank}; the other ranks have been told.")
            raise
        for rank, failure in enumerate(self._gather(None)):
            if failure is not None:
                raise _ERRORS[failure[0]](f"On rank {rank}: {failure[1]}")

    def require_same(self, settings: dict[str, object]) -> None:
        first, *others = self._gather({name: _describe(value) for name, value in settings.items()})
        for rank, theirs in enumerate(others, start=1):
            for name in first:
                if theirs[name] != first[name]:
                    raise ValueError(
                        f"The ranks disagree on {name}: {first[name]} on rank 0 but {theirs[name]} "
                        f"on rank {rank}; pass the same on every rank."
                    )


Numbers = Sequence[float]


class RowGroup(ProcessGroup):
    def sum(self, part: Array) -> Array:
        return self._added(part)

    def broadcast(self, copy: Array) -> Array:
        tensor = self._place.put(ops.copy(copy)).contiguous()
        self._exchange(dist.broadcast, tensor, group_src=0)
        return Place.of(copy).put(tensor)

    def combine(
        self, parts: Numbers, copies: Numbers = (), sums: Numbers = (), maxima: Numbers = ()
    ) -> list[float]:
        return list(self._added_numbers(parts, [*copies, *sums, *maxima]).tolist())


class ColumnGroup(ProcessGroup):
    splits_columns = True

    def _in_own_row(self, own: Numbers) -> np.ndarray:
        rows = np.zeros((self.size, len(own)))
        rows[self.rank] = own
        return rows

    def combine(
        self, parts: Numbers, copies: Numbers = (), sums: Numbers = (), maxima: Numbers = ()
    ) -> list[float]:
        rows = self._in_own_row(maxima)
        totals = self._added_numbers([*sums, *rows.ravel()], [*parts, *copies]).tolist()
        count, end = len(sums), len(sums) + rows.size
        largest = np.reshape(totals[count:end], rows.shape).max(axis=0)
        return [*totals[end:], *totals[:count], *largest.tolist()]

    def sum_over_columns(self, part: Array) -> Array:
        """Processes may hold their copies in different precisions, so all exchange the widest."""
        return ops.cast(self._added(ops.widen(part)), part.dtype)

    def sum_with(self, part: Array, sums: Numbers, largest: float) -> tuple[Array, list[float]]:
        vector = to_numpy(ops.interleaved(ops.widen(part)))
        totals = self._added_numbers(np.r_[vector, sums, self._in_own_row([largest]).ravel()])
        vector, totals = totals[: len(vector)], totals[len(vector) :]
        whole = like(ops.paired(vector) if ops.is_complex(part) else vector, part)
        return whole, [*totals[: len(sums)].tolist(), float(totals[len(sums) :].max())]

    def compare_arithmetic(self, kind: object, on_gpu: bool = False) -> None:
        card: object = self.rank if on_gpu else None  # one that is not known differs from all
        if self._place.is_cuda:
            card = torch.cuda.get_device_name(self._place.index)
        processor = (platform.machine(), torch.backends.cpu.get_cpu_capability())
        libraries = (np.__version__, torch.__version__, torch.get_num_threads())
        kinds = self._gather((kind, card, processor, libraries))
        self.round_alike = self.round_alike and kinds.count(kinds[0]) == self.size

    def side_by_side(self, own: np.ndarray) -> tuple[np.ndarray, int]:
        return self._added(self._in_own_row(own.tolist())), self.rank

    def first(self, text: str | None) -> str | None:
        told = (f"On rank {rank}: {one}" for rank, one in enumerate(self._gather(text)) if one)
        return next(told, None)
