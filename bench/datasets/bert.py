"""A BERT or MPNet encoder as an 8-bit ONNX model, made from its weights on Hugging Face."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper
from onnxruntime.quantization import quantize_dynamic
from safetensors.numpy import load_file

from bench.datasets.cache import cache_dir, staged

FUSED = "com.microsoft"
"""The domain of onnxruntime's own operators."""
STANDARD = {"Concat", "MatMul", "Shape", "Slice"}
MOST_TOKENS = 128


def onnx_file(model: str) -> Path:
    """Return the cached model. It maps `input_ids`, with no padding, to the tokens' last states."""
    path = cache_dir() / "models" / f"{model.replace('/', '--')}.onnx"
    if not path.exists():
        with staged(path) as draft:
            # Weights of 7 bits keep the 16-bit sums of an AVX2 processor from saturating.
            quantize_dynamic(
                _encoder(model),
                draft,
                op_types_to_quantize=["MatMul", "Attention"],
                per_channel=True,
                reduce_range=True,
                extra_options={"DefaultTensorType": TensorProto.FLOAT},
            )
    return path


def _offset_bias(by_bucket: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return what MPNet adds to each head's score of each pair of tokens.

    Each direction has 16 buckets: 8 for the offsets below 8, and 8 on a log scale up to 128.
    """
    offsets = np.arange(MOST_TOKENS)[None] - np.arange(MOST_TOKENS)[:, None]
    apart = np.abs(offsets)
    coarse = np.minimum(8 + (2 * np.log2(np.maximum(apart, 8) / 8)).astype(int), 15)
    buckets = 16 * (offsets > 0) + np.where(apart < 8, apart, coarse)
    return np.asarray(by_bucket[buckets].transpose(2, 0, 1)[None])


def _encoder(model: str) -> onnx.ModelProto:
    config = json.loads(Path(hf_hub_download(model, "config.json")).read_text())
    weights = load_file(hf_hub_download(model, "model.safetensors"))
    epsilon, heads = config["layer_norm_eps"], config["num_attention_heads"]
    nodes: list[onnx.NodeProto] = []
    constants: list[TensorProto] = []

    def constant(*names: str, transposed: bool = False) -> str:
        array = np.concatenate([weights[name] for name in names])
        constants.append(numpy_helper.from_array(array.T if transposed else array, names[0]))
        return names[0]

    def node(operator: str, *inputs: str, **attributes: Any) -> str:
        name, domain = f"{operator}{len(nodes)}", None if operator in STANDARD else FUSED
        nodes.append(helper.make_node(operator, inputs, [name], name, None, domain, **attributes))
        return name

    def dense(states: str, part: str) -> tuple[str, str]:
        """Return the product and the bias, which the next operator adds."""
        matrix = constant(f"{part}.dense.weight", transposed=True)
        return node("MatMul", states, matrix), constant(f"{part}.dense.bias")

    def norm(part: str) -> list[str]:
        return [constant(f"{part}.LayerNorm.{kind}") for kind in ("weight", "bias")]

    def output(states: str, skipped: str, part: str) -> str:
        product, bias = dense(states, part)
        return node("SkipLayerNormalization", product, skipped, *norm(part), bias, epsilon=epsilon)

    def attend_as_bert(states: str, layer: str) -> str:
        roles = [f"{layer}.attention.self.{role}" for role in ("query", "key", "value")]
        matrix = constant(*(f"{role}.weight" for role in roles), transposed=True)
        bias = constant(*(f"{role}.bias" for role in roles))
        mixed = node("Attention", states, matrix, bias, num_heads=heads)
        return output(mixed, states, f"{layer}.attention.output")

    def attend_as_mpnet(states: str, layer: str) -> str:
        roles = [f"{layer}.attention.attn.{role}" for role in "qkv"]
        parts = [node("MatMul", states, constant(f"{r}.weight", transposed=True)) for r in roles]
        bias = constant(*(f"{role}.bias" for role in roles))
        mixed = node("MultiHeadAttention", *parts, bias, "", offsets, num_heads=heads)
        for kind in "weight", "bias":
            weights[f"{layer}.attention.dense.{kind}"] = weights[f"{layer}.attention.attn.o.{kind}"]
        return output(mixed, states, f"{layer}.attention")

    if config["model_type"] == "mpnet":
        inputs, attend = ["input_ids"], attend_as_mpnet
        # Its positions count from 2, and its tokens have no types.
        positions = "embeddings.position_embeddings.weight"
        weights[positions] = weights[positions][2:]
        embedded = ["input_ids", "", constant("embeddings.word_embeddings.weight")]
        embedded += [constant(positions), ""]
        weights["offsets"] = _offset_bias(weights["encoder.relative_attention_bias.weight"])
        weights["from"], weights["axes"] = np.array([0, 0]), np.array([2, 3])
        length = node("Shape", "input_ids", start=1)
        ends = node("Concat", length, length, axis=0)
        offsets = node("Slice", constant("offsets"), constant("from"), ends, constant("axes"))
    else:
        inputs, attend = ["input_ids", "token_type_ids"], attend_as_bert
        kinds = "word", "position", "token_type"
        embedded = [*inputs, *(constant(f"embeddings.{k}_embeddings.weight") for k in kinds)]
    states = node("EmbedLayerNormalization", *embedded, *norm("embeddings"), epsilon=epsilon)
    nodes[-1].output.append("mask_index")
    for number in range(config["num_hidden_layers"]):
        layer = f"encoder.layer.{number}"
        states = attend(states, layer)
        wide = node("BiasGelu", *dense(states, f"{layer}.intermediate"))
        states = output(wide, states, f"{layer}.output")

    graph = helper.make_graph(
        nodes,
        model,
        [helper.make_tensor_value_info(x, TensorProto.INT32, ["texts", "tokens"]) for x in inputs],
        [helper.make_tensor_value_info(states, TensorProto.FLOAT, ["texts", "tokens", "d"])],
        constants,
    )
    operators = [helper.make_opsetid("", 17), helper.make_opsetid(FUSED, 1)]
    return helper.make_model(graph, opset_imports=operators, ir_version=8)
