"""Whatever the layer, the graph and the machine, results are bit-exact and agree with the model."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import cnnc
from tests.support.models import Net, check, one_conv
from tests.support.strategies import convolutions, draw_conv, graphs, machines


@settings(max_examples=100)
@given(convolutions(), machines(srams=(300, 500, 1500, 65536)))
def test_any_convolution_is_bit_exact_on_any_machine(net, machine):
    check(net.model(), net.feed(), **machine)


@settings(max_examples=60)
@given(graphs(), machines(srams=(2000, 4096, 65536)))
def test_random_graphs_agree_with_onnx_runtime(net, machine):
    check(net.model(), net.feed(), **machine)


@settings(max_examples=100)
@given(st.data())
def test_any_pinned_pipeline_with_forwarding_is_bit_exact(data):
    """The search picks only good plans. These are the ragged and empty tiles that it avoids."""
    draw, shape = data.draw, (data.draw(st.integers(1, 2)), 6, 11, 13)
    net = Net(x=shape)
    name, (_, channels, rows, width) = draw_conv(draw, net, "x", shape)
    group = next(a.i for a in net.nodes[0].attribute if a.name == "group")
    depthwise = group == channels == shape[1]
    lengths = {
        "out_channels": channels // (1 if depthwise else group),
        "rows": rows,
        "columns": width,
    }
    slices = {
        axis: draw(st.integers(1, min(length, 2 + (axis == "rows"))))
        for axis, length in lengths.items()
    }
    sizes = [
        draw(st.integers(1, max(length // slices[axis] - 1, 1))) for axis, length in lengths.items()
    ]
    tile = dict(zip(("out_channels", "out_rows", "out_width"), sizes, strict=True))
    tile["in_channels"] = draw(st.integers(1, shape[1] // group))
    forward = draw(
        st.sampled_from([["filters"], []] if depthwise else [["ifmap", "filters"], ["ifmap"], []])
    )
    pin = {"name": name, "slices": slices, "tile": tile, "forward": forward}
    if (
        tile["in_channels"] * group == shape[1]
        and sizes[0] < lengths["out_channels"] // slices["out_channels"]
        and not depthwise
    ):
        pin["stays"] = draw(st.sampled_from(["inputs", "filters"]))
    overrides = {"noc.peer_access": True, "core.p_ox": 4, "core.p_of": 2}
    check(net.model(), net.feed(), "mesh4x4", overrides=overrides, mapping={"layers": [pin]})


@given(st.sampled_from(["paper", "best"]), st.sampled_from([16, 32]))
def test_saturating_sums_are_still_bit_exact(tmp_path_factory, strategy, psum_bits):
    net = one_conv((1, 64, 6, 6))
    feed, overrides = net.feed(), {"core.psum_bits": psum_bits, "core.sram_words": 600}
    filters = np.frombuffer(net.initializers[0].raw_data, np.float32).reshape(8, 64, 3, 3)
    bundle = cnnc.compile(
        net.model(),
        "mesh2x2",
        tmp_path_factory.mktemp("b"),
        strategy=strategy,
        overrides=overrides,
        calibration=feed,
    )
    aligned = {"x": 8 * np.tile(np.sign(filters[:1]), (1, 1, 2, 2))}

    result = cnnc.verify(bundle, aligned)

    assert result.layers[0].saturations > 0
    assert result.layers[0].mismatches == 0
    assert "from ONNX Runtime" in result.failures[0]
