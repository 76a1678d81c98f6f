"""The instruction set of loop programs. docs/programs.md gives each one's meaning and cost."""

WORD_MIN, WORD_MAX = -(1 << 15), (1 << 15) - 1
SCALAR_MAX = (1 << 31) - 1
SHIFT_MIN, SHIFT_MAX = -31, 62
SCALE_MAX = 30  # the shift of `acc_quotient` and `acc_root`, which is never negative
TABLE_WORDS = 385
DMA_QUEUE_DEPTH = 256
SIGNAL_DEPTH = 16

REQUIRED = None

_RUNS = {"words": REQUIRED, "runs": 1, "sram_stride": 0}
_DRAM = {"sram": REQUIRED, "dram": REQUIRED, **_RUNS, "dram_stride": 0, "port": 0}
_PEER = {"core": REQUIRED, "sram": REQUIRED, "remote": REQUIRED, **_RUNS, "remote_stride": 0}
_ROWS = {"sram": REQUIRED, "rows": 1, "lanes": REQUIRED, "row_stride": 0}
_BLOCK = {**_ROWS, "shift": 0, "wide": 0}

# Each instruction's operands, with their defaults.
INSTRUCTIONS: dict[str, dict[str, int | None]] = {
    "dma_load": {**_DRAM, "before": 0, "after": 0, "pitch": 1, "chain": 0},
    "dma_store": _DRAM,
    "dma_get": {**_PEER, "pitch": 1},
    "dma_put": _PEER,
    "signal": {"core": REQUIRED},
    "wait": {"pending": 0},
    "wait_signal": {"core": REQUIRED},
    "fill": {"sram": REQUIRED, **_RUNS, "value": 0},
    "copy": {"sram": REQUIRED, "source": REQUIRED, **_RUNS, "source_stride": 0},
    "acc_set": {"rows": 1, "lanes": REQUIRED, "value": 0},
    "acc_load": {**_BLOCK, "lane_stride": 1},
    "acc_add": {**_BLOCK, "lane_stride": 1},
    "acc_sub": {**_BLOCK, "lane_stride": 1},
    "acc_max": {**_BLOCK, "lane_stride": 1},
    "acc_min": {**_BLOCK, "lane_stride": 1},
    "acc_mul": {**_ROWS, "lane_stride": 1, "shift": 0},
    "acc_mac": {**_ROWS, "lane_stride": 1, "by": REQUIRED},
    "acc_quotient": {**_BLOCK, "lane_stride": 1},
    "acc_slope": {**_ROWS, "shift": 0},
    "acc_table": {"sram": REQUIRED, "rows": 1, "lanes": REQUIRED},
    "acc_root": {"lanes": REQUIRED, "shift": 0},
    "acc_divide": {"lane": 0, "lanes": REQUIRED, "by": REQUIRED},
    "acc_shift": _ROWS,
    "acc_store": {**_BLOCK, "low": WORD_MIN, "high": WORD_MAX},
    "prefetch": {"sram": REQUIRED, "words": REQUIRED, "stride": 1},
    "mac": {"sram": REQUIRED, "row_stride": 0, "tap": 0, "row": 0, "rows": 1, "lanes": REQUIRED},
    "line_max": {"tap": 0, "lanes": REQUIRED},
    "line_sum": {"tap": 0, "lanes": REQUIRED},
    "line_square": {"tap": 0, "lanes": REQUIRED, "shift": 0},
}
