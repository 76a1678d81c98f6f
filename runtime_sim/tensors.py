"""A bundle's tensors, read from and written to the machine's memories as the host would."""

from collections.abc import Iterator

import numpy as np

from grammars.bundle import walks
from grammars.bundle.manifest import Manifest, Stripes, Tensor
from grammars.errors import BundleError
from grammars.tooling.arrays import Array
from runtime_sim.power_on import Memory

Entries = tuple[int, int] | None  # of the batch; None for all


def _window(memory: Array, address: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> Array:
    try:
        return walks.window(memory, address, [tuple(map(walks.Digit, shape, strides))])
    except (TypeError, ValueError):
        raise BundleError("the manifest puts a tensor outside its memory") from None


def _ports(stripes: Stripes, planes: int, pixels: int, ports: int) -> Array:
    """The port of each word of an image, as [plane, pixel] or something that broadcasts to it."""
    by_plane = np.arange(planes)[:, None] // stripes.planes if stripes.planes else 0
    by_pixel = np.arange(pixels) // stripes.pixels if stripes.pixels else 0
    return np.asarray((stripes.first + by_plane + by_pixel) % ports)


def loaded_memory(manifest: Manifest, image: Array) -> Memory:
    """With `dram.bin` in place, and all else zero."""
    target = manifest.target
    dram = np.zeros((target.dram.ports, manifest.dram_words), np.int16)
    dram[0, : len(image)] = image
    for block in manifest.striped_weights:
        span = slice(block.address, block.address + block.planes * block.plane_words)
        filters = dram[0, span].reshape(block.planes, -1).copy()
        ports = _ports(block.stripes, block.planes, block.plane_words, len(dram))
        for port, behind in enumerate(dram):
            behind[span] = np.where(ports == port, filters, 0).ravel()
    return Memory(dram, np.zeros((target.mesh.cores, target.core.sram_words), np.int16))


def seen_through(view: Tensor, owner: Array) -> Array:
    """A view's entries among its owner's, with an axis for each digit. No copy."""
    return walks.window(owner.reshape(-1), view.offset, view.axes)


def fraction_bits(manifest: Manifest, name: str) -> Array | int:
    """Of each word of a tensor, as something that broadcasts to its shape."""
    tensor = manifest.tensors[name]
    owner = manifest.tensors[tensor.within or name]
    if not owner.extra_bits:
        return owner.fraction_bits
    channels = (owner.fraction_bits + np.array(owner.extra_bits)).astype(np.int16)
    bits: Array = channels.reshape(-1, *[1] * (len(owner.shape) - 2))
    if tensor is owner:
        return bits
    return seen_through(tensor, np.broadcast_to(bits, owner.shape).copy()).reshape(tensor.shape)


class Tensors:
    """SRAM holds only the entries of the batch that are being run, so a caller names those."""

    def __init__(self, manifest: Manifest, memory: Memory) -> None:
        self.manifest, self.memory = manifest, memory

    def _parts(
        self, tensor: Tensor, whole: Array, entries: Entries
    ) -> Iterator[tuple[Array, Array, Array | bool]]:
        """Each stretch of memory that holds some of a tensor, that part of `whole`, and a mask."""
        batch = self.manifest.batch
        first, last = (entry * tensor.images // batch for entry in entries or (0, batch))
        planes = tensor.shape[1] if len(tensor.shape) > 1 else 1
        chosen = whole.reshape(tensor.images, planes, -1)[first:last]
        if tensor.address is not None:
            pixels, address = chosen.shape[2], tensor.address + first * tensor.image_stride
            ports = _ports(tensor.stripes, planes, pixels, len(self.memory.dram))
            for port in np.unique(ports):
                strides = (tensor.image_stride, pixels, 1)
                stored = _window(self.memory.dram[port], address, chosen.shape, strides)
                yield stored, chosen, ports.size == 1 or ports == port
        for piece in tensor.pieces:
            part = chosen[:, slice(*piece.channels), slice(*piece.pixels)]
            sram = self.memory.sram[piece.core : piece.core + 1].reshape(-1)
            strides = (piece.image_stride, piece.stride, 1)
            yield _window(sram, piece.address, part.shape, strides), part, True

    def words(self, name: str, entries: Entries = None) -> Array:
        """In the tensor's whole shape, with zeros for the other entries of the batch."""
        tensor = self.manifest.tensors[name]
        if tensor.within:
            return seen_through(tensor, self.words(tensor.within, entries)).reshape(tensor.shape)
        whole = np.zeros(tensor.shape, np.int16)
        for stored, part, here in self._parts(tensor, whole, entries):
            np.copyto(part, stored, where=here)
        return whole

    def write_words(self, name: str, words: Array, entries: Entries = None) -> None:
        """`words` has the tensor's whole shape. Only the named entries are written."""
        tensor = self.manifest.tensors[name]
        if tensor.within:
            owner = self.words(tensor.within, entries)
            seen = seen_through(tensor, owner)
            seen[...] = words.reshape(seen.shape)
            self.write_words(tensor.within, owner, entries)
            return
        for stored, part, here in self._parts(tensor, words, entries):
            np.copyto(stored, part, where=here)
