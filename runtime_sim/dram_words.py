"""What the words that a step moved through the DRAM ports were."""

from collections import Counter
from collections.abc import Mapping, Sequence
from math import inf

from grammars.bundle.manifest import Manifest, MeshStep
from grammars.bundle.results import DramWords
from grammars.languages.expr import Var, terms
from grammars.languages.master import Config
from grammars.languages.program import Instruction, walk
from grammars.tooling.arrays import Array
from runtime_sim.assembler import Assembly
from runtime_sim.kernel.state import Op

_PARTIAL_SUMS = Var("psums_at")


def first_map_address(step: MeshStep, manifest: Manifest) -> float:
    """Weights lie below every feature map, so a step loads only weights from below here."""
    addresses = (manifest.tensors[name].address for name in (*step.inputs, step.output))
    return min((address for address in addresses if address is not None), default=inf)


def _kind(transfer: Instruction, params: Mapping[str, int], lowest: int, first_map: float) -> str:
    """An address that starts with no parameter is judged by the lowest word that it touched."""
    base = terms(transfer.operands["dram"])[0]
    if base == _PARTIAL_SUMS:
        return "partial_sums"
    if transfer.name == "dma_store":
        return "outputs"
    address = params.get(base.name, lowest) if isinstance(base, Var) else lowest
    return "weights" if address < first_map else "inputs"


def split_words(
    assembly: Assembly, extents: Array, configs: Sequence[Config], first_map: float
) -> DramWords:
    params = {config.program: config.params for config in configs}
    transfers = [
        (statement, params[name])
        for name, routine in assembly.routines.items()
        for statement in walk(routine.program.body)
        if isinstance(statement, Instruction) and "dram" in statement.operands
    ]
    ops, words = assembly.code["op"], Counter[str]()
    moved = extents[(ops == Op.DMA_LOAD) | (ops == Op.DMA_STORE)].tolist()
    for (transfer, own), (lowest, _, count) in zip(transfers, moved, strict=True):
        words[_kind(transfer, own, lowest, first_map)] += count
    return DramWords(**words)
