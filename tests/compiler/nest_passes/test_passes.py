"""Each pass, as text before and after."""

from textwrap import dedent

from compiler.ir.layers import Stripes
from compiler.ir.nest import Compute, Move, Nest, Rows
from compiler.ir.operator import FILTERS, IFMAP
from compiler.ir.plans import Spread, Tile
from compiler.ir.printing import nest_text
from compiler.ir.sizes import Span
from compiler.nest_passes.address import Place, address
from compiler.nest_passes.allocate import allocate
from compiler.nest_passes.pad import pad_from_dram, pad_on_core
from compiler.nest_passes.prune import prune
from compiler.nest_passes.vectorise import vectorise
from grammars.languages.expr import Var
from grammars.languages.program_parser import parse_program
from grammars.target.machine import Core
from tests.support.models import conv_work

CONV = conv_work((1, 4, 8, 8), 8, pads=[1] * 4)
PADDED_ROW = Nest(
    CONV, (Move(True, IFMAP, Var("ifmap"), 10, 0, Span(0, 4), row=2, columns=Span(-1, 10)),)
)


def addressed(nest, home=None, ports=1, **changes):
    place = Place(CONV.by_role[IFMAP]._replace(**changes), home)
    return nest_text(prune(address(nest, {IFMAP: place}, ports)))


def text(block):
    return dedent(block).strip()


def test_the_core_fills_the_margins_and_loads_the_rest():
    assert nest_text(PADDED_ROW) == "load ifmap[0, 0 +: 4, 2, -1 +: 10] to ifmap"
    assert nest_text(pad_on_core(PADDED_ROW)) == text("""
        fill sram=ifmap, words=1, runs=4, sram_stride=10
        fill sram=ifmap + 9, words=1, runs=4, sram_stride=10
        load ifmap[0, 0 +: 4, 2, 0 +: 8] to ifmap + 1
    """)


def test_the_paper_loads_its_margins_from_dram():
    assert addressed(pad_from_dram(PADDED_ROW)) == (
        "dma_load sram=ifmap, dram=ifmap_at + 16, words=8, runs=4, "
        "sram_stride=10, dram_stride=64, before=1, after=1"
    )


def test_a_row_of_a_spread_tensor_comes_from_the_core_that_owns_it():
    assert addressed(pad_on_core(PADDED_ROW), Spread(16, runs=4, cores=4)).endswith(
        "dma_get core=1, sram=ifmap + 1, remote=ifmap_at, words=8, runs=4, "
        "sram_stride=10, remote_stride=16"
    )


def test_a_row_of_a_striped_tensor_comes_from_its_port():
    assert addressed(pad_on_core(PADDED_ROW), ports=3, stripes=Stripes(pixels=8)).endswith(
        "dma_load sram=ifmap + 1, dram=ifmap_at + 16, words=8, runs=4, "
        "sram_stride=10, dram_stride=64, port=2"
    )


def test_a_row_of_output_becomes_the_register_block_of_algorithm_2():
    buffers = Rows(Var("ifmap"), 40, 10), Rows(Var("ofmap"), 64, 8)
    operands = {FILTERS: Rows(Var("filters"), 0, 36), "biases": Rows(Var("biases"), 0, 1)}
    row = Compute(CONV.stages[0], Tile(8, 4, 1, 8).patch, *buffers, operands)

    assert nest_text(vectorise(Nest(CONV, (row,)), Core())) == text("""
        acc_load sram=biases, rows=8, lanes=8, row_stride=1, shift=bias_shift, lane_stride=0
        for ky in 0 .. 3 {
          let inputs = ifmap + ky * 40
          let weights = filters + ky * 3
          for ci in 0 .. 4 {
            prefetch sram=inputs + ci * 10, words=10
            for kx in 0 .. 3 {
              mac sram=weights + ci * 9 + kx, row_stride=36, tap=kx, rows=8, lanes=8
            }
          }
        }
        acc_store sram=ofmap, rows=8, lanes=8, row_stride=8, shift=shift, low=low, high=high
    """)


def test_buffers_follow_each_other_and_unread_names_go():
    body = parse_program("param a, b\nlet unused = a\nlet end = b + 1\nwait pending=end", "p").body
    nest = Nest(CONV, body, buffers={"a": 30, "b": 5})

    assert (
        nest_text(prune(allocate(nest, 100, {})))
        == "let b = 130\nlet end = b + 1\nwait pending=end"
    )
