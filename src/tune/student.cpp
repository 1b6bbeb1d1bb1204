#include "tune/student.h"

#include "files/pages.h"
#include "model/floats.h"
#include "quant/bit_planes.h"
#include "rounding/sharing.h"
#include "rounding/soft_linear.h"

namespace vqround {
namespace {

void take_student(Block& block, Norm* final_norm, const Student& student) {
  for (const auto& [id, layer] : student.layers) {
    if (id.block != block.index) continue;
    for_each_sharer(*block.config, id, layer, [&, &whole = layer](const MatrixSpec& matrix, int64_t first) {
      block.matrices[matrix.id.index].weight = soft_linear(whole, first, matrix.outputs);
    });
  }
  for (Norm* norm : stream_norms(block, final_norm)) {
    if (const auto tuned = student.norms.find(norm->spec.name); tuned != student.norms.end()) *norm = tuned->second;
  }
}

}  // namespace

void add_layer(Student& student, MatrixId id, SoftLayer layer, SpillAllocator& allocator, bool tunes_scales) {
  layer.fixed.values = allocator.hold(layer.fixed.values);
  layer.fixed.indices = allocator.hold(layer.fixed.indices);
  layer.scale_types = student.scale_types;
  if (tunes_scales && !layer.grid.traits().has_matrix_scale())
    layer.log_scale = layer.grid.scale.new_zeros(layer.grid.scale.sizes()).requires_grad_();
  student.layers[id] = std::move(layer);
  release_pages();
}

void add_norms(Student& student, const Block& block, const Norm* final_norm, Device device) {
  Block changed = with_floats(block, student.floats);
  Norm last = final_norm != nullptr ? *final_norm : Norm();
  for (const Norm* norm : stream_norms(changed, final_norm != nullptr ? &last : nullptr)) {
    Norm& tuned = student.norms[norm->spec.name] = norm->to(device);
    tuned.log_factor = tuned.gain.new_zeros(tuned.gain.sizes()).requires_grad_();
  }
}

Block as_student(const Block& block, const Student& student) {
  Block changed = with_floats(block, student.floats);
  take_student(changed, nullptr, student);
  return changed;
}

Decoder as_student(const Decoder& model, const Student& student) {
  Decoder changed = with_floats(model, student.floats);
  for (Block& block : changed.blocks) take_student(block, &changed.final_norm, student);
  return changed;
}

LazyTensors student_tensors(const Student& student, const ModelConfig& config, bool is_soft) {
  const NoGradients no_gradients;
  LazyTensors tensors;
  for (const auto& entry : student.layers) {
    for_each_sharer(config, entry.first, entry.second, [&](const MatrixSpec& matrix, int64_t first) {
      const SoftLayer layer = soft_rows(entry.second, first, matrix.outputs);
      const std::string& name = matrix.name;
      if (is_soft) {
        const auto position = [layer](int64_t) { return current_rounding(layer, true).position; };
        add_layer(tensors, name, current_grid(layer), {at::kShort, layer.fixed.values.sizes().vec(), 1, position});
      } else {
        const auto parity = [layer](int64_t) { return pack_lowest_bits(current_rounding(layer, false).position); };
        add_tuned_layer(tensors, name, current_grid(layer),
                        {at::kByte, bit_plane_shape(layer.fixed.values), 1, parity});
      }
    });
  }
  add_floats(tensors, student.floats);
  for (const auto& [module, norm] : student.norms) add_floats(tensors, floats_of(norm, student.scale_types.at(0)));
  return tensors;
}

}  // namespace vqround
