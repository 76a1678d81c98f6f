"""The master core: it sends a step's configurations in order."""

from grammars.languages.packets import Kind
from grammars.tooling.arrays import Array
from grammars.tooling.jit import Record, jit
from runtime_sim.kernel.dmani import data_flits
from runtime_sim.kernel.fabric import Noc
from runtime_sim.kernel.noc import can_inject, inject


@jit
def send_config(control: Record, noc: Noc, cores: Array, send_order: Array) -> None:
    if control.configured == len(send_order) or not can_inject(noc, control.master_node):
        return
    core = cores[send_order[control.configured]]
    words = min(core.config_words - control.config_sent, control.packet_words)
    control.config_sent += words
    kind = Kind.CONFIG_PART
    if control.config_sent == core.config_words:
        kind = Kind.CONFIG
        control.configured += 1
        control.config_sent = 0
    inject(noc, control.master_node, core.node, data_flits(control, words), kind, words)
