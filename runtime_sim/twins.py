"""Steps that take the same time: the same programs and parameters, but for what cannot matter.

Two kinds of parameter cannot. One kind is only a shift, a bound or a starting value of the
arithmetic. The other is only added to DRAM addresses, and DRAM is equally fast at all of them.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from grammars.bundle.folder import Contents
from grammars.bundle.manifest import MeshStep
from grammars.languages.expr import Var, terms, variables
from grammars.languages.isa import SCALE_MAX, SHIFT_MAX, SHIFT_MIN
from grammars.languages.program import Instruction, Let, Loop, Program, walk
from runtime_sim.dram_words import first_map_address
from runtime_sim.kernel.calendar import NEVER
from runtime_sim.kernel.state import Op
from runtime_sim.monitors import MeasuredLayer
from runtime_sim.step import StepRun, configs_of

_SHIFTS, _SCALES = range(SHIFT_MIN, SHIFT_MAX + 1), range(SCALE_MAX + 1)


@dataclass(frozen=True)
class Roles:
    shifts: frozenset[tuple[str, range]]  # and the values that each may have
    timeless: frozenset[str]
    bases: Sequence[str | None]  # the base of each DRAM instruction, in program order


def _roles(program: Program) -> Roles:
    timed: set[str] = set()
    shifts: set[tuple[str, range]] = set()
    bases: list[str | None] = []
    for statement in walk(program.body):
        if not isinstance(statement, Instruction):
            timed |= variables(*statement.expressions)
            timed |= {statement.name} if isinstance(statement, Let | Loop) else set()
            continue
        for operand, expr in statement.operands.items():
            if operand == "dram":
                first, *others = terms(expr)
                bases.append(first.name if isinstance(first, Var) else None)
                timed.update(*map(variables, others if isinstance(first, Var) else [expr]))
            elif operand == "shift" and isinstance(expr, Var):
                scales = statement.name in ("acc_quotient", "acc_root")
                shifts.add((expr.name, _SCALES if scales else _SHIFTS))
            elif operand not in ("low", "high", "value") or not isinstance(expr, Var):
                timed |= variables(expr)
    return Roles(frozenset(shifts), frozenset(program.params) - timed, bases)


def _originals(programs: Mapping[str, Program]) -> dict[str, str]:
    """For each program's name, the first that has the same parameters and statements."""
    alike: dict[Hashable, list[str]] = {}
    originals = {}
    for name, program in programs.items():
        others = alike.setdefault((program.params, len(program.body)), [])
        originals[name] = next((o for o in others if programs[o].body == program.body), name)
        others += [name] * (originals[name] == name)
    return originals


class Twins:
    """Groups a bundle's steps, and lends one step's run to the others of its group."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._roles = {name: _roles(program) for name, program in contents.programs.items()}
        self._originals = _originals(contents.programs)

    def _key(self, step: MeshStep) -> Hashable:
        configs = configs_of(self._contents, step)
        if len({config.program for config in configs}) != 1:
            return step.number
        program = self._contents.programs[configs[0].program]
        roles = self._roles[configs[0].program]
        timeless = {tuple(config.params[name] for name in roles.timeless) for config in configs}
        if len(timeless) > 1:
            return step.number
        timed = [name for name in program.params if name not in roles.timeless]
        settings = tuple((c.core, *(c.params[name] for name in timed)) for c in configs)
        first_map, params = first_map_address(step, self._contents.manifest), configs[0].params
        weights = tuple(params[base] < first_map for base in roles.bases if base and base in params)
        original = self._originals[configs[0].program]
        return original, settings, weights, step.cycle_limit, step.zero_macs

    def groups(self, steps: Sequence[MeshStep]) -> list[list[MeshStep]]:
        groups: dict[Hashable, list[MeshStep]] = {}
        for step in steps:
            groups.setdefault(self._key(step), []).append(step)
        return list(groups.values())

    def _moved_extents(self, run: StepRun, ran: MeshStep, twin: MeshStep) -> Iterator[int]:
        old, new = (configs_of(self._contents, step)[0] for step in (ran, twin))
        ops = run.assembly.code["op"]
        extents = run.dram_extents[(ops == Op.DMA_LOAD) | (ops == Op.DMA_STORE)].tolist()
        for base, (low, high, _) in zip(self._roles[new.program].bases, extents, strict=True):
            if low != NEVER:
                offset = new.params[base] - old.params[base] if base and base in new.params else 0
                yield from (low + offset, high + offset)

    def borrow(self, run: StepRun, ran: MeshStep, twin: MeshStep) -> MeasuredLayer | None:
        """The twin's result, or None if its own parameters would make it fault."""
        config = configs_of(self._contents, twin)[0]
        size = self._contents.manifest.dram_words
        shifts = self._roles[config.program].shifts
        if not all(config.params.get(name, 0) in allowed for name, allowed in shifts):
            return None
        if not all(0 <= address <= size for address in self._moved_extents(run, ran, twin)):
            return None
        return replace(run.layer, name=twin.name, nodes=twin.nodes)
