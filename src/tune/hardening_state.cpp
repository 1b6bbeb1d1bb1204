#include "tune/hardening_state.h"

#include "base/strings.h"
#include "files/pages.h"
#include "quant/bit_planes.h"

namespace vqround {
namespace {

std::string plane_name(std::string_view kind, MatrixId id) { return strfmt("{}/{}/{}", kind, id.block, id.index); }

}  // namespace

void add_hardening(LazyTensors& state, const Student& student) {
  for (const auto& [id, layer] : student.layers) {
    const Tensor& values = layer.fixed.values;
    const int bits = layer.fixed.fraction_bits;
    const auto plane = [values](const std::function<Tensor()>& make) -> LazyTensor {
      return {at::kByte, bit_plane_shape(values), 1, [values, make](int64_t) {
                Tensor packed = pack_lowest_bits(make().to(at::kByte));
                release_pages(values.const_data_ptr());
                return packed;
              }};
    };
    state[plane_name("soft", id)] = plane([values, bits] { return values.bitwise_and((1 << bits) - 1).clamp_max_(1); });
    state[plane_name("parity", id)] = plane([values, bits] { return values.bitwise_right_shift(bits); });
  }
}

void restore_hardening(const Tensors& state, int64_t first_whole, Student& student) {
  for (auto& [id, layer] : student.layers) {
    const Tensor& values = layer.fixed.values;
    const int bits = layer.fixed.fraction_bits;
    if (state.contains(plane_name("soft", id))) {
      const auto plane = [&, matrix = id](std::string_view kind) {
        return state.at(plane_name(kind, matrix)).to(values.device());
      };
      const Tensor hard = codes_with_parity(values, bits, plane("parity")).to(values.scalar_type()).mul_(1 << bits);
      values.copy_(at::where(unpack_lowest_bits(plane("soft"), values.size(1)).to(at::kBool), values, hard));
    } else {
      values.copy_(state.at(strfmt("trainer/{}", first_whole++)));
    }
    release_pages();
  }
}

}  // namespace vqround
