"""Lets one core read shared data from its home, and the others fetch it down a binary tree.

A core's copy lies at the same address as its parent's. It signals its children when the data has
landed, and its parent when it is done with the parent's copy. Signals queue behind the loads in
the DMANI, so they leave at the right moment without the core's help.
"""

from collections import defaultdict

from compiler.ir.builder import Builder, expand
from compiler.ir.nest import Nest, Shared, rewrite
from compiler.ir.operator import Role
from compiler.ir.plans import PipelinePlan, boxes, cuts_of
from compiler.ir.work import Work
from grammars.languages.expr import Expr, apply, less
from grammars.languages.program import Block, Branch, Instruction, Statement
from grammars.target.machine import Core

NOBODY = -1
BUFFERS = 2  # a load overwrites what was loaded this many turns ago


def sharing_tree(work: Work, plan: PipelinePlan, group: Role, core: Core) -> dict[str, list[int]]:
    """Each core's parent and children among the cores that need the same words."""
    sharers, axes = defaultdict(list), work.dividing_axes(group)
    for index, box in enumerate(boxes(cuts_of(work, plan.slices, core))):
        sharers[tuple(getattr(box, axis) for axis in axes)].append(index)
    tree = {name: [NOBODY] * plan.cores for name in ("parent", "left", "right")}
    subtrees = list(sharers.values())
    for root, *below in subtrees:  # in preorder, which makes most edges join close numbers
        half = len(below) // 2
        for side, members in (("left", below[:half]), ("right", below[half:])):
            if members:
                tree[side][root], tree["parent"][members[0]] = members[0], root
                subtrees.append(members)
    return tree


def _from_parent(block: Block, parent: Expr) -> Block:
    def rule(statement: Statement) -> Block | None:
        if not (isinstance(statement, Instruction) and statement.name in ("dma_load", "dma_get")):
            return None
        same = {name: statement.operands[name] for name in ("sram", "words", "runs", "sram_stride")}
        there = {"core": parent, "remote": same["sram"], "remote_stride": same["sram_stride"]}
        get = Instruction.of("dma_get", 0, **same, **there)
        return (Branch(less(parent, 0), (statement,), (get,)),)

    return rewrite(block, rule)


def forward(nest: Nest, plan: PipelinePlan, core: Core) -> Nest:
    def write(b: Builder, shared: Shared) -> None:
        def tell(instruction: str, *peers: Expr) -> None:
            for peer in peers:
                with b.when(apply(">=", peer, 0)):
                    b.emit(instruction, core=peer)

        if shared.role not in plan.forward:
            b.add(*shared.body)
            return
        tree = sharing_tree(nest.work, plan, shared.role, core)
        parent, *children = (b.param(f"{shared.role}_{name}", tree[name]) for name in tree)
        with b.when(apply(">=", shared.turn, BUFFERS)):
            tell("wait_signal", *children)
        tell("wait_signal", parent)
        b.add(*_from_parent(shared.body, parent))
        tell("signal", *children, parent)

    return expand(nest, Shared, write)
