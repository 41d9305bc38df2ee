"""Quantised and adapted layers, with the names and attributes that their libraries give them."""

import json
import sys
from types import SimpleNamespace

import ml_dtypes
import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

from torchcnl import inspect_weights
from torchcnl._cli.main import main


@pytest.fixture
def W():
    return 0.02 * (torch.randn(96, 64) + torch.randn(96, 3) @ torch.randn(3, 64))


def holds(row, matrix):
    expected = torch.linalg.svdvals(matrix.detach().double()).numpy()
    np.testing.assert_allclose(row.singular_values, expected, atol=1e-5 * expected[0])


def codes(W, dtype=torch.int8):
    scale = W.abs().amax(1, keepdim=True) / 100
    return (W / scale).round().to(dtype), scale


def layer(**tensors):
    module = nn.Module()
    for name, tensor in tensors.items():
        module.register_buffer(name, tensor)
    return module


@pytest.mark.parametrize("dtype", [torch.int8, torch.float8_e4m3fn])
def test_torchao_checkpoints(W, dtype):
    data, scale = codes(W, dtype)
    state = {"fc._weight_qdata": data, "fc._weight_scale": scale}
    state["fc._weight_act_quant_scale"] = torch.ones(1)
    zero = torch.randint(-9, 9, (96, 1), dtype=torch.int8) * (dtype == torch.int8)
    (row,) = inspect_weights(state | {"fc._weight_zero_point": zero})
    assert row.name == "fc.weight"
    holds(row, (data.float() - zero) * scale)


def test_no_figure_comes_from_raw_storage(W):
    (data, scale), small = codes(W), codes(W, torch.float8_e4m3fn)[0]
    column, ones = torch.randn(1536, 1).bfloat16(), torch.ones(8, 96)
    shuffled = (
        torch.ones(32, 16).to(torch.float8_e8m0fnu)
        if hasattr(torch, "float8_e8m0fnu")
        else ones[:7]
    )
    layers = {
        "bitsandbytes": {"weight": column, "weight.absmax": scale[:, 0]},
        "int4": {"_weight_qdata": data, "_weight_scale": ones, "_weight_zero_point": ones},
        "smoothed": {"_weight_qdata": data, "_weight_scale": scale, "_weight_act_pre_scale": W[0]},
        "mx": {"_weight_qdata": small, "_weight_scale": shuffled},
        "unknown": {"weight": small, "w_scale": scale},
        "hqq": {"W_q": W, "scale": scale, "nbits": torch.tensor(4)},
        "aqlm": {"codes": data.short(), "codebooks": W, "scales": scale},
        "mlx": {"weight": data.int(), "scales": W, "biases": W},
    }
    state = {f"{name}.{key}": v for name, tensors in layers.items() for key, v in tensors.items()}
    rows = inspect_weights(state)
    assert [row.name.partition(".")[0] for row in rows] == list(layers)
    assert all(row.reason and row.rank is None for row in rows)


class Coded(torch.Tensor):
    """As torchao's and quanto's: it has the weight's shape, and no arithmetic."""

    @staticmethod
    def __new__(cls, codes, scale):
        (tensor := cls._make_wrapper_subclass(cls, codes.shape)).parts = codes, scale
        return tensor

    def __tensor_flatten__(self):
        return ["parts"], None

    def dequantize(self):
        return self.parts[0] * self.parts[1]

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments, options=None):
        raise NotImplementedError(function)


def test_live_quantised_layers(W, monkeypatch):
    (data, scale), network = codes(W), nn.ModuleDict({name: nn.Module() for name in "abcd"})
    network.a._parameters["weight"] = Coded(data, scale)
    for module, stored in ((network.b, data), (network.c, data), (network.d, data.view(-1, 1))):
        module.weight = nn.Parameter(stored, requires_grad=False)
    network.b.weight.SCB = 127 * scale[:, 0]
    network.c.state = SimpleNamespace(SCB=127 * scale[:, 0])
    network.d.weight.quant_state = SimpleNamespace(shape=W.shape, absmax=scale)
    unpack = SimpleNamespace(dequantize_4bit=lambda flat, s: flat.view(s.shape) * s.absmax)
    monkeypatch.setitem(sys.modules, "bitsandbytes", SimpleNamespace(functional=unpack))
    network["gptq"] = layer(qweight=data.int(), qzeros=data.int(), scales=W, g_idx=data[0].int())
    *read, gptq = inspect_weights(network)
    assert [row.shape for row in read] == [W.shape] * 4 and "packed" in gptq.reason
    for row in read:
        holds(row, data * scale)
    network.d.weight.quant_state.packing_format_for_cpu = True
    assert "repacked" in inspect_weights(network)["d.weight"].reason


@pytest.mark.parametrize("dtype", ["bfloat16", "float8_e4m3fn"])
def test_arrays_of_jax(W, dtype):
    kernel = (W / 0.01).numpy().astype(getattr(ml_dtypes, dtype))
    scale = {} if dtype == "bfloat16" else {"kernel_scale": np.array(0.01)}
    (row,) = inspect_weights({"fc": {"kernel": kernel} | scale})
    holds(row, torch.from_numpy(kernel.astype(float)) * (0.01 if scale else 1))


class Lora(nn.Module):
    """With the attributes of PEFT's."""

    def __init__(self, base, *names):
        super().__init__()
        self.base_layer, (m, n) = base, base.weight.shape
        self.lora_A = nn.ModuleDict({name: nn.Linear(n, 4, bias=False) for name in names})
        self.lora_B = nn.ModuleDict({name: nn.Linear(4, m, bias=False) for name in names})
        self.scaling, self.active_adapters = dict.fromkeys(names, 0.5), names[:1]
        self.merged = self.disable_adapters = self.fan_in_fan_out = False

    def product(self):
        return self.lora_B.default.weight @ self.lora_A.default.weight


def adapted(*names):
    """A base, and the same under PEFT's wrappers."""
    base = nn.ModuleDict({"q": nn.Linear(64, 64), "v": nn.Linear(64, 96), "k": nn.Linear(64, 50)})
    inner = nn.ModuleDict({"q": Lora(base.q, *names), "v": Lora(base.v, *names), "k": base.k})
    base, inner = (nn.ModuleDict({"layers": nn.Sequential(part)}) for part in (base, inner))
    return base, nn.ModuleDict({"base_model": nn.ModuleDict({"model": inner})})


def test_a_live_adapter_is_part_of_its_layer():
    base, tuned = adapted("default", "unused")
    q = tuned.base_model.model.layers[0].q
    holds(inspect_weights(tuned, "q.weight")[0], q.base_layer.weight + 0.5 * q.product())
    assert [row.rank for row in inspect_weights(tuned, base=base)] == [4, 4, 0]
    q.fan_in_fan_out = True
    holds(inspect_weights(tuned, "q.weight")[0], q.base_layer.weight + 0.5 * q.product().T)
    q.disable_adapters = True
    assert [row.rank for row in inspect_weights(tuned, base=base)] == [0, 4, 0]
    assert "not one plain LoRA" in inspect_weights(tuned.state_dict(), base=base)[0].reason


@pytest.mark.parametrize("include", [".v.", "v.weight", "layers.0.v.*", "*.v.base_layer.weight"])
@pytest.mark.parametrize("form", ["module", "state", "rounded"])
def test_an_adapter_against_its_base(form, include):
    base, tuned = adapted("default")
    base = {name: W.clone() for name, W in base.state_dict().items()}
    tuned = tuned.bfloat16() if form == "rounded" else tuned
    for source in [tuned] * (form != "state") + [tuned.state_dict()] * (form != "module"):
        (row,) = inspect_weights(source, include, base=base)
        assert (row.rank, row.reliable) == (4, True)


def test_a_state_dict_lacks_the_scale():
    base, tuned = adapted("default")
    moved = {name: W + 0.01 for name, W in base.state_dict().items()}
    for earlier in (None, moved):
        row = inspect_weights(tuned.state_dict(), "v.weight", base=earlier)[0]
        assert row.rank is None and "scale is not stored" in row.reason
    state = tuned.state_dict() | {
        "base_model.model.layers.0.v.lora_magnitude_vector": torch.ones(96)
    }
    assert "not one plain LoRA" in inspect_weights(state, "v.weight", base=base)[0].reason


def test_an_adapters_file_against_a_folder_with_a_stale_index(tmp_path, capsys):
    base, tuned = adapted("default")
    own = {k.replace(".default", ""): v for k, v in tuned.state_dict().items() if "lora" in k}
    (folder := tmp_path / "base").mkdir()
    save_file(own, tmp_path / "adapter_model.safetensors")
    save_file(base.state_dict(), folder / "model.safetensors")
    shards = {"weight_map": {"w": "model-00001-of-00002.safetensors"}}
    (folder / "model.safetensors.index.json").write_text(json.dumps(shards))
    assert main(["weights", str(folder), str(tmp_path), "--json"]) == 0
    out, error = capsys.readouterr()
    assert [row["rank"] for row in json.loads(out)["layers"]] == [4, 4] and "out of date" in error


@pytest.mark.parametrize(
    "parts",
    [
        {"base_layer.weight": (64, 64), "fourierft_spectrum.mine": (99,)},
        {
            "base_layer.experts": (3, 64, 64),
            "lora_A.x.weight": (12, 64),
            "lora_B.x.weight": (64, 12),
        },
        {"ia3_l": (64, 1)},
    ],
)
def test_other_adapters_are_not_ignored(parts):
    state = {f"fc.{name}": torch.randn(shape) for name, shape in parts.items()}
    (row,) = inspect_weights(state, exclude="lora_")
    assert row.rank is None and "not one plain LoRA" in row.reason


def test_a_change_in_a_few_rows_is_not_its_rounding(W):
    tuned = (W := W.bfloat16()).float()
    tuned[:25] += 0.01 * torch.randn(25, 2) @ torch.randn(2, 64)
    assert inspect_weights({"w": tuned.bfloat16()}, base={"w": W})[0].rank == 2
