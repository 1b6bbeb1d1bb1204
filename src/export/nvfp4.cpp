#include "export/nvfp4.h"

namespace vqround {
namespace {

// An FP4 number is a sign bit above the rank of its magnitude. Codes rise with the value instead.
constexpr int fp4_sign = 8;
constexpr int code_of_zero = 7;

/// Two FP4 numbers to a byte, the first in its low half.
Tensor packed_fp4(const Tensor& codes) {
  const Tensor numbers = at::where(codes < code_of_zero, fp4_sign + code_of_zero - codes, codes - code_of_zero);
  return numbers.slice(1, 0, {}, 2) + numbers.slice(1, 1, {}, 2) * 16;
}

Tensor unpacked_fp4(const Tensor& bytes) {
  const Tensor numbers = at::stack({bytes.bitwise_and(15), bytes.bitwise_right_shift(4)}, 2).flatten(1);
  return at::where(numbers < fp4_sign, numbers + code_of_zero, fp4_sign + code_of_zero - numbers);
}

Part codes_part(const MatrixSpec& layer) {
  return {layer.name + ".weight_packed", DType::u8, {layer.outputs, layer.inputs / 2}, [](const Quantized& weight) {
            return packed_fp4(weight.codes);
          }};
}

Part sub_scale_part(const MatrixSpec& layer) {
  return {layer.name + ".weight_scale",
          DType::f8_e4m3,
          {layer.outputs, layer.inputs / traits_of(GridType::nvfp4).group_size},
          [](const Quantized& weight) { return weight.grid.sub_scale.view(at::kFloat8_e4m3fn); }};
}

/// The format divides by this one.
Part divisor_part(const MatrixSpec& layer) {
  return {layer.name + ".weight_global_scale", DType::f32, {1}, [](const Quantized& weight) {
            return weight.grid.scale[0].reciprocal();
          }};
}

}  // namespace

std::vector<Part> nvfp4_parts(const MatrixSpec& layer) {
  return {codes_part(layer), sub_scale_part(layer), divisor_part(layer)};
}

Grid read_nvfp4_grid(const Checkpoint& checkpoint, const MatrixSpec& layer) {
  const Tensor scale = read_part(checkpoint, divisor_part(layer)).to(at::kFloat).reciprocal();
  if (!(scale.isfinite() & (scale > 0)).item<bool>()) {
    refuse_part(checkpoint, divisor_part(layer).name, "holds a scale that is not finite and positive");
  }
  const Tensor sub_scale =
      read_part(checkpoint, sub_scale_part(layer)).view(at::kChar).clone(at::MemoryFormat::Contiguous);
  constexpr int fp8_nan = 0x7f;
  if (((sub_scale < 0) | (sub_scale == fp8_nan)).any().item<bool>()) {
    refuse_part(checkpoint, sub_scale_part(layer).name, "holds a scale that is negative or not a number");
  }
  return {traits_of(GridType::nvfp4).bits, false, scale.repeat({layer.outputs, 1}), {}, GridType::nvfp4, sub_scale};
}

Quantized read_nvfp4(const Checkpoint& checkpoint, const MatrixSpec& layer) {
  return {read_nvfp4_grid(checkpoint, layer), unpacked_fp4(read_part(checkpoint, codes_part(layer)))};
}

}  // namespace vqround
