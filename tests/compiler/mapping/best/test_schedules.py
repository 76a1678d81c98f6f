"""What scheduling the whole network must give: fusion, parts of a batch, prefetch and ports."""

import re

import pytest

import cnnc
from grammars.bundle.folder import read_manifest
from tests.support.models import MODELS, Net, check

PEERS = {"noc.peer_access": True}


def inverted_residual(batch=1, size=28):
    net = Net(x=(batch, 8, size, size))
    skip = net.conv("x", 8, 8, (1, 1), name="stem")
    wide = net.add("Relu", net.conv(skip, 8, 48, (1, 1), name="expand"))
    wide = net.add("Relu", net.conv(wide, 48, 48, group=48, pads=[1] * 4, name="depthwise"))
    net.add("Add", net.conv(wide, 48, 8, (1, 1), name="project"), skip, name="sum")
    return net


def cycles(net, folder, target="mesh4x4", **options):
    return cnnc.simulate(cnnc.compile(net.model(), target, folder, **options)).total.cycles


def test_a_fused_chain_beats_its_layers_and_keeps_the_models_macs(tmp_path):
    net, names = inverted_residual(), ["expand", "depthwise", "project", "sum"]
    pins = [{"name": "expand", "fuse": names[1:]}], [{"name": name, "fuse": []} for name in names]

    fused, apart = (
        check(net.model(), net.feed(), "mesh3x3", mapping={"layers": each}).measured
        for each in pins
    )

    assert [len(each.layers) for each in (fused, apart)] == [2, 5]
    assert fused.total.macs == apart.total.macs == 28 * 28 * (64 + 48 * (8 + 9 + 8))
    assert fused.total.dram_words < apart.total.dram_words
    assert cycles(net, tmp_path, "mesh3x3") <= 1.01 * min(fused.total.cycles, apart.total.cycles)


@pytest.mark.parametrize("peers", [False, True])
def test_an_image_in_a_batch_takes_no_longer_than_alone(tmp_path, peers):
    options = {"overrides": {"noc.peer_access": peers}}
    alone = cycles(inverted_residual(), tmp_path, **options)

    for batch in (2, 3, 8, 64):
        assert cycles(inverted_residual(batch), tmp_path, **options) <= 1.01 * batch * alone


def test_a_cramped_core_takes_one_image_at_a_time_though_the_maps_of_two_fit(tmp_path):
    def residual(batch):
        net = Net(x=(batch, 8, 8, 8))
        net.add("Add", net.conv("x", 8, 8, pads=[1] * 4), "x")
        return cycles(net, tmp_path, "mesh3x2", overrides={"core.sram_words": 512})

    assert residual(4) <= 1.01 * 4 * residual(1)


def test_a_segment_runs_on_one_part_of_the_batch_before_the_next(tmp_path):
    net = inverted_residual(batch=5)
    pins = [{"name": name, "batch_part": 2} for name in ("stem", "expand", "depthwise", "project")]

    bundle = cnnc.compile(
        net.model(), "mesh3x3", tmp_path, overrides=PEERS, mapping={"layers": pins}
    )

    runs = [step.entries for step in read_manifest(bundle.path).mesh_steps]
    assert runs == sorted(runs)
    assert set(runs) == {(0, 2), (2, 4), (4, 5)}
    assert cnnc.verify(bundle).failures == ()


def heavy_after_light():
    net = Net(x=(1, 16, 16, 16))
    y = net.conv("x", 16, 16, (5, 5), pads=[2] * 4, name="light")
    net.conv(y, 16, 64, (8, 8), strides=[8, 8], name="heavy")
    return net


def prefetching(wanted, **more):
    return {"layers": [{"name": "heavy", "prefetch": wanted, **more}]}


@pytest.mark.parametrize("ports", [1, 3])
@pytest.mark.parametrize("peers", [False, True])
def test_prefetch_moves_words_into_the_step_before_and_saves_time(peers, ports):
    net, overrides = heavy_after_light(), {"noc.peer_access": peers, "dram.ports": ports}

    late, early = (
        check(
            net.model(), net.feed(), "mesh3x3", overrides=overrides, mapping=prefetching(each)
        ).measured
        for each in (False, True)
    )

    assert early.layers[0].dram_words_by.weights > late.layers[0].dram_words_by.weights
    assert early.layers[1].cycles < late.layers[1].cycles


def test_parts_of_a_batch_do_not_prefetch_across_a_host_step():
    net = Net(x=(4, 4, 5, 5))
    net.conv(net.add("CumSum", net.conv("x", 4, 4, name="a"), 1), 4, 6, name="b")

    def pinned(part, **more):
        later = {"name": "b", "batch_part": part, "cores": 1, "tile": {"in_channels": 1}}
        return {"layers": [{"name": "a", "batch_part": part}, later | more]}

    check(net.model(), net.feed(), mapping=pinned(2))
    check(net.model(), net.feed(), mapping=pinned(4, prefetch=True))
    with pytest.raises(cnnc.MappingError, match="after a host step"):
        check(net.model(), net.feed(), mapping=pinned(2, prefetch=True))


def test_a_sum_that_is_part_of_a_concat_leaves_its_addend_alone():
    net = Net(x=(1, 8, 12, 12))
    skip = net.conv("x", 8, 8, pads=[1] * 4)
    other = net.conv("x", 8, 8, (1, 1))  # written while the addend is alive
    deep = net.conv(net.conv(skip, 8, 8, pads=[1] * 4), 8, 8, pads=[1] * 4)
    joined = net.add("Concat", other, net.add("Add", deep, skip), axis=1)
    net.conv(joined, 16, 4, pads=[1] * 4)

    check(net.model(), net.feed(), "mesh3x3", overrides=PEERS | {"dram.bits_per_cycle": 16})


def test_a_budget_of_more_cycles_than_a_float_holds_is_met():
    net = inverted_residual(size=4)

    check(net.model(), net.feed(), "mesh2x2", max_seconds=1e305)


@pytest.mark.parametrize("ports", [1, 2])
@pytest.mark.parametrize("head", ["Conv", "Gemm"])
def test_several_steps_that_compute_stock_the_sram_for_one_that_waits_for_weights(head, ports):
    net, y = Net(x=(1, 16, 16, 16)), "x"
    for _ in range(3):
        y = net.conv(y, 16, 16, (7, 7), pads=[3] * 4)
        net.add("Relu", y)  # a second reader, so that the layers are not fused
    outputs = [node.output[0] for node in net.nodes if node.op_type == "Relu"]
    if head == "Conv":
        y = net.conv(y, 16, 112, (16, 16))
    else:
        y = net.add("Gemm", net.add("Flatten", y), net.random(112, 4096), transB=1)
    overrides = PEERS | {"dram.ports": ports, "dram.bits_per_cycle": 64 // ports}
    overrides |= {"core.p_ox": 8, "core.p_of": 4, "core.sram_words": 65536}

    layers = check(
        net.model(y, *outputs), net.feed(), "mesh3x3", overrides=overrides
    ).measured.layers

    own = 16 * 16 * 49
    assert sum(layer.dram_words_by.weights > 2 * own for layer in layers if layer.macs > 1e6) >= 2


@pytest.mark.parametrize("instruction", ["wait", "wait_signal"])
def test_a_step_that_forwards_from_sram_needs_its_waits(tmp_path, instruction):
    net = inverted_residual(size=12)
    pin = {"name": "project", "slices": {"rows": 3}, "tile": {"in_channels": 6}, "fuse": ["sum"]}
    pins = [pin | {"forward": ["filters"], "prefetch": True}]
    pin = {"name": "expand", "slices": {"out_channels": 6}, "tile": {"out_rows": 2}}
    pins += [pin | {"forward": ["ifmap"], "layout": "plain"}]
    bundle = cnnc.compile(
        net.model(), "mesh3x3", tmp_path, overrides=PEERS, mapping={"layers": pins}
    )
    assert cnnc.verify(bundle).failures == ()
    for program in bundle.path.rglob("*.asip"):
        program.write_text(re.sub(rf"(?m)^ *{instruction}\b.*$", "", program.read_text()))

    with pytest.raises(cnnc.CnncError, match="hazard"):
        cnnc.simulate(bundle)


def test_the_ports_share_the_load_and_speed_a_network_up(tmp_path):
    one, two = (
        cnnc.simulate(
            cnnc.compile(MODELS / "tinynet.onnx", "mesh5x5", tmp_path, overrides={"dram.ports": n})
        )
        for n in (1, 2)
    )

    ports = zip(*(layer.monitors.dram_ports for layer in two.layers), strict=True)
    words = [sum(each.loads + each.stores for each in port) for port in ports]
    assert min(words) > 0.8 * max(words)
    assert two.total.cycles < one.total.cycles / 1.3


def test_a_mapping_made_for_the_latency_beats_one_that_ignores_it(tmp_path):
    model, slow = MODELS / "tinynet.onnx", {"dram.latency_ns": 300}
    blind = cnnc.compile(model, "mesh5x5", tmp_path / "blind").path / "mapping.json"

    aware, unaware = (
        cnnc.simulate(cnnc.compile(model, "mesh5x5", tmp_path / "b", overrides=slow, mapping=each))
        for each in (None, blind)
    )

    assert aware.total.cycles < 0.97 * unaware.total.cycles
