"""Any number of samples through a bundle whose batch is fixed."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from grammars.bundle.arrays import as_inputs, wrong_shape
from grammars.bundle.manifest import Port
from grammars.errors import InputError
from grammars.tooling.arrays import Array, Arrays

log = logging.getLogger("cnnc")


def _batch_size(port: Port) -> int:
    return port.shape[0] if port.shape else 1


@contextmanager
def each_notice_once() -> Iterator[None]:
    """So that a hundred batches do not give the same warning a hundred times."""
    seen = set()

    def is_new(record: logging.LogRecord) -> bool:
        known = record.msg in seen
        seen.add(record.msg)
        return not known

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


def part_of(progress: Callable[[float], None], done: int, parts: int) -> Callable[[float], None]:
    """The progress of one batch, told as that of all."""
    return lambda share: progress((done + share) / parts)


class Batches:
    """An input given in its own shape goes into every batch. A short last batch is filled up."""

    def __init__(self, samples: Arrays, ports: Sequence[Port]) -> None:
        self._arrays = as_inputs(samples, ports)
        self._cut = [port for port in ports if self._arrays[port.name].shape != port.shape]
        self._size = self._samples = 1
        if self._cut:
            first = self._cut[0]
            self._size, self._samples = _batch_size(first), len(self._arrays[first.name])
        for port in self._cut:
            self._check(port)
        if spare := -self._samples % self._size:
            log.info("the batch is %d, so %d samples are repeated to fill it", self._size, spare)

    def _check(self, port: Port) -> None:
        count, size = len(self._arrays[port.name]), _batch_size(port)
        if count % size and len(port.shape) < 2:
            raise wrong_shape(self._arrays[port.name].shape, port)
        if count * self._size != self._samples * size:
            raise InputError(
                f"input {self._cut[0].name!r} has {self._samples} samples, "
                f"but {port.name!r} has {count}",
                "give as many for each input, or one batch that serves them all",
            )

    def __len__(self) -> int:
        return -(-self._samples // self._size)

    def __iter__(self) -> Iterator[dict[str, Array]]:
        for number in range(len(self)):
            yield self._arrays | {port.name: self._part(port, number) for port in self._cut}

    def _part(self, port: Port, number: int) -> Array:
        rows = np.arange(_batch_size(port)) + number * _batch_size(port)
        return self._arrays[port.name].take(rows, axis=0, mode="wrap").reshape(port.shape)

    def _joined(self, name: str, parts: list[Any]) -> Any:
        if not all(isinstance(part, np.ndarray) for part in parts):
            return parts
        if len({part.shape for part in parts}) > 1:
            message = f"the shape of output {name!r} differs from one batch to the next"
            raise InputError(message, "run one batch at a time")
        if parts[0].shape[:1] == (self._size,):
            return np.concatenate(parts)[: self._samples]
        log.info("output %r has no batch axis, so it gets one with an entry for each batch", name)
        return np.stack(parts)

    def join(self, outputs: Sequence[Arrays]) -> dict[str, Array]:
        """The batches' outputs, with an entry of axis 0 for each sample."""
        if not self._cut:
            return dict(outputs[0])
        return {name: self._joined(name, [each[name] for each in outputs]) for name in outputs[0]}
