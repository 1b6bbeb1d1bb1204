"""Reads a GGUF file by the format's description. The gguf package takes ten seconds for a real vocabulary."""

import io
import math
import struct
from typing import NamedTuple

import gguf
import numpy

NUMBERS = dict(enumerate("BbHhIif?")) | {10: "Q", 11: "q", 12: "d"}
STRING, LIST, ALIGNMENT = 8, 9, 32


class Tensor(NamedTuple):
    type: gguf.GGMLQuantizationType
    shape: tuple
    data: numpy.ndarray

    def values(self):
        if self.type.name == "I32":
            return self.data.view(numpy.int32)
        return gguf.dequantize(self.data.reshape(math.prod(self.shape[1:]), -1), self.type)


def contents_of(file):
    """The keys with their values, and the tensors by their names."""
    return parse(file.read_bytes())[:2]


def write_decoded(file, copy):
    """Writes the same model with all its tensors in fp32, for which llama.cpp does not round the activations."""
    _, tensors, header = parse(file.read_bytes())
    data = bytearray()
    for name, tensor in tensors.items():
        layout = f"<Q{len(name)}sI{len(tensor.shape)}QIQ"
        kind = tensor.type if tensor.type.name == "I32" else gguf.GGMLQuantizationType.F32
        header += struct.pack(layout, len(name), name.encode(), len(tensor.shape), *tensor.shape, kind, len(data))
        data += tensor.values().tobytes()
        data += bytes(-len(data) % ALIGNMENT)
    copy.write_bytes(header + bytes(-len(header) % ALIGNMENT) + data)
    return copy


def parse(content):
    """The keys, the tensors, and the file's bytes up to the end of the keys."""
    stream = io.BytesIO(content)

    def numbers(layout):
        return struct.unpack("<" + layout, stream.read(struct.calcsize("<" + layout)))

    def value(kind):
        if kind == STRING:
            return stream.read(int.from_bytes(stream.read(8), "little")).decode()
        if kind != LIST:
            return numbers(NUMBERS[kind])[0]
        kind, count = numbers("IQ")
        return [value(kind) for _ in range(count)] if kind == STRING else list(numbers(f"{count}{NUMBERS[kind]}"))

    _, _, tensor_count, key_count = numbers("4sIQQ")
    keys = {value(STRING): value(*numbers("I")) for _ in range(key_count)}
    header = content[: stream.tell()]
    entries = [(value(STRING), numbers(f"{numbers('I')[0]}Q"), *numbers("IQ")) for _ in range(tensor_count)]
    start = stream.tell() + -stream.tell() % ALIGNMENT
    tensors = {}
    for name, shape, kind, offset in entries:
        weights, size = gguf.GGML_QUANT_SIZES[kind]
        data = numpy.frombuffer(content, numpy.uint8, math.prod(shape) // weights * size, start + offset)
        tensors[name] = Tensor(gguf.GGMLQuantizationType(kind), shape, data)
    return keys, tensors, header
