"""The words that each tensor should hold, kept apart from the machine's memory."""

import zlib

import numpy as np

from backends.layers_file import LayerRecord
from cnnc.verification.reference import expected_words
from cnnc.verification.reference.arithmetic import Given
from cnnc.verification.subject import Subject
from compiler.ir.layers import Use
from compiler.ir.operator import OFMAP
from grammars.bundle import walks
from grammars.tooling.arrays import Array
from runtime_sim.tensors import Entries


def part_of(use: Use, entries: Entries, batch: int) -> Use:
    """An operand for some entries of the batch. One without images serves them all."""
    if entries is None or not use.access.image:
        return use
    split = walks.regrouped([use.access.image], (batch, use.access.extent.images // batch))
    ((_, stride),), within = split or ((), ())
    image = walks.merged([(entries[1] - entries[0], stride), *within])
    return Use(use.tensor, use.offset + entries[0] * stride, use.access._replace(image=image))


def read(memory: Array, use: Use) -> Array:
    """As [image, channel, row, column]."""
    return walks.window(memory.reshape(-1), use.offset, use.access).reshape(use.access.extent)


def write(memory: Array, use: Use, words: Array) -> None:
    window = walks.window(memory.reshape(-1), use.offset, use.access)
    window[...] = words.reshape(window.shape)


def has_its_constants(record: LayerRecord, image: Array) -> bool:
    """Whether `dram.bin` holds what the compiler put there for a layer."""
    checksum = 0
    for use in record.uses.values():
        if not use.tensor:
            checksum = zlib.crc32(image[use.offset : use.words].data, checksum)
    return record.checksum in (None, checksum)


class Expected:
    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._memory: dict[str, Array] = {"": subject.image}

    def __getitem__(self, tensor: str) -> Array:
        """A tensor that owns memory, flat."""
        if tensor not in self._memory:
            self._memory[tensor] = np.zeros(self._subject.layers.tensors[tensor].words, np.int16)
        return self._memory[tensor]

    def exposed(self, name: str) -> Array:
        """A tensor that the host reads or writes, with an axis for each digit. No copy."""
        view = self._subject.layers.exposed[name]
        return walks.window(self[view.tensor], view.offset, view.axes)

    def compute(self, record: LayerRecord, entries: Entries) -> Array:
        """A layer's output from the words so far, which it then joins."""
        manifest = self._subject.manifest
        if record.geometry.output != record.uses[OFMAP].access.extent:
            raise ValueError(f"the output of {record.name!r} is not the size of its place")
        uses = {role: part_of(use, entries, manifest.batch) for role, use in record.uses.items()}
        output = uses.pop(OFMAP)
        given = Given(
            record.geometry,
            record.options,
            {role: read(self[use.tensor], use) for role, use in uses.items()},
            self._subject.numerics[record.name],
            record.sum_channels,
            manifest.target.core.psum_bits,
        )
        words = np.broadcast_to(expected_words(record.operator, given), output.access.extent)
        self.put(record, entries, words)
        return words

    def put(self, record: LayerRecord, entries: Entries, words: Array) -> None:
        output = part_of(record.uses[OFMAP], entries, self._subject.manifest.batch)
        write(self[output.tensor], output, words)

    def words(self, record: LayerRecord) -> Array:
        return read(self[record.uses[OFMAP].tensor], record.uses[OFMAP])

    def value(self, record: LayerRecord) -> Array | None:
        """The model's tensor that a layer has computed, if there is one and its scale is known."""
        output, view = record.uses[OFMAP], record.result
        bits = self._subject.plane_bits(output.tensor)
        if view is None or bits is None or record.options.get("masks"):
            return None
        if len(bits) > 1:
            extent = self._subject.layers.tensors[output.tensor]
            bits = read(np.broadcast_to(bits[:, None, None], extent).astype(np.int16), output)
        laid = np.ldexp(self.words(record).astype(np.float32), -bits.astype(np.int32)).ravel()
        return walks.window(laid, view.offset, view.axes).reshape(view.shape)
