"""The steps that the search may choose from: each fusion, with each size of batch part."""

from collections.abc import Sequence

from compiler.ir.layers import Layer, Network
from compiler.ir.operator import IFMAP, OFMAP
from compiler.ir.work import Work
from compiler.mapping.best.shortlist import Shortlister
from compiler.mapping.best.spans import Span, fuses_sums, pieces, spans
from compiler.mapping.pins import FREE, Pin, Pins, refusal
from compiler.network_passes.unfold import follows_the_batch
from grammars.errors import MappingError
from grammars.target.machine import Target

_PART_SIZES = (1, 2, 4, 8)
_LARGEST_PART = 64
_ROOM_FOR_A_MAP = 0.55  # of the mesh's SRAM
_MAPS_FOR_THE_WEIGHTS = 4.4  # a part's map this many times its weights makes their reloads small

Unit = tuple[Span, int]  # a step, and the entries of the batch in each of its runs


class Units:
    """Steps of one shape share their `Shortlister`."""

    def __init__(
        self, network: Network, chains: Sequence[Span], pins: Pins, target: Target
    ) -> None:
        self.network, self.pins, self.target = network, pins, target
        self.listers: dict[Unit, Shortlister] = {}
        self._shared: dict[tuple[Work, Pin, bool], Shortlister | MappingError] = {}
        self._follows = {layer: follows_the_batch(layer, network) for layer in network.layers}
        self._map_room = _ROOM_FOR_A_MAP * target.mesh.cores * target.core.sram_words
        self._pinned_sizes = {pin.batch_part for pin in pins.values()}
        self.on_given_cores: set[Layer] = set()
        for piece, fixed in (each for chain in chains for each in pieces(chain, pins)):
            self._offer_piece(piece, fixed)
            if pins.get(piece[0].name, FREE).cores:
                self.on_given_cores.update(piece)

    def _largest_map_near(self, span: Span) -> int:
        """The words of any that is alive during a step, or the layer before or after it."""
        network = self.network
        first, last = network.positions[span[0]], network.positions[span[-1]]
        near = network.alive[max(first - 1, 0) : last + 2]
        return max(network.tensors[name].words for names in near for name in names)

    def _is_cramped(self, layer: Layer) -> bool:
        """Whether a core cannot hold twice what one row of its accumulators' channels needs."""
        core, shape = self.target.core, layer.operator.geometry
        filters = min(core.p_of, shape.out_channels) * shape.taps
        inputs = shape.rows.kernel * shape.columns.size
        return 2 * shape.in_channels * (filters + inputs) > core.sram_words

    def _part_sizes(self, span: Span) -> list[int]:
        batch, pinned = self.network.batch, self.pins.get(span[0].name, FREE).batch_part
        follows = all(self._follows[layer] for layer in span)
        if pinned and pinned != batch and not (follows and pinned < batch):
            why = f"the batch has only {batch}" if follows else "its images do not follow the batch"
            raise refusal(span[0].name, f"batch_part is {pinned}, but {why}")
        if pinned or not follows or span[0].name in self.pins:
            return [pinned or batch]
        return self._promising_sizes(span)

    def _promising_sizes(self, span: Span) -> list[int]:
        batch, uses = self.network.batch, [use for layer in span for use in layer.uses.values()]
        weights = sum(use.access.extent.words for use in uses if not use.tensor)
        ends = (span[0].uses[IFMAP], span[-1].uses[OFMAP])
        words = max(use.access.extent.words for use in ends) / batch
        # A larger part pays while its maps fit the mesh, or while its weights outweigh them.
        fitting = self._map_room / words
        most = min(max(fitting, _MAPS_FOR_THE_WEIGHTS * weights / words, 1), batch, _PART_SIZES[-1])
        sizes = [size for size in (*_PART_SIZES, batch) if size <= most]
        # A smaller part pays only if it lets a map near the step stay there, or suits a pin, or
        # spares a cramped core a second buffer.
        all_fit = max(self._map_room * batch / self._largest_map_near(span), 1)
        least = 1 if any(map(self._is_cramped, span)) else max(s for s in sizes if s <= all_fit)
        sizes = [size for size in sizes if size >= least or size in self._pinned_sizes]
        heavy = weights > _PART_SIZES[-1] * words and not self.target.noc.peer_access
        if span[0].operator.geometry.output.pixels == 1:
            sizes.append(batch)
        elif heavy or fitting >= _LARGEST_PART:
            sizes.append(min(batch, _LARGEST_PART))
        return list(dict.fromkeys(sizes))

    def _offer(self, span: Span) -> MappingError | None:
        """Add a step with each size of part. Returns why none can work, if none can."""
        pin, work, problem = self.pins.get(span[0].name, FREE), Work.of(span, self.network), None
        sizes = self._part_sizes(span)
        pin, optional = pin.model_copy(update={"fuse": None}), fuses_sums(span) and pin is FREE
        for entries in sizes:
            key = (work.for_part(entries, self.network.batch), pin, optional)
            if key not in self._shared:
                try:
                    self._shared[key] = Shortlister(span[0].name, *key, self.target)
                except MappingError as reason:
                    self._shared[key] = reason
            if isinstance(lister := self._shared[key], Shortlister):
                self.listers[span, entries] = lister
            else:
                problem = problem or lister
        return None if any((span, entries) in self.listers for entries in sizes) else problem

    def _offer_piece(self, piece: Span, fixed: bool) -> None:
        """A layer may fit only alone, or a pin may suit only its fused step."""
        problems = {
            span: self._offer(span) for span in ([piece] if fixed else spans(piece, self.pins))
        }
        for alone in (False, True):
            reached = {0}
            for span in sorted(problems, key=lambda span: piece.index(span[0])):
                if piece.index(span[0]) in reached and not problems[span]:
                    reached.add(piece.index(span[-1]) + 1)
            if len(piece) in reached:
                return
            if not (alone or fixed):
                problems |= {(layer,): self._offer((layer,)) for layer in piece}
        stuck = piece[max(reached)]
        raise next(
            why
            for span, why in sorted(problems.items(), key=lambda item: len(item[0]))
            if why and span[0] == stuck
        )
