#include "tune/student.h"

#include "files/pages.h"
#include "grid/bit_planes.h"
#include "model/nn/floats.h"
#include "model/nn/stacks.h"
#include "rounding/sharing.h"
#include "rounding/soft_linear.h"

namespace vqround {
namespace {

void take_student(Block& block, Norm* final_norm, const Student& student) {
  for (const auto& [id, layer] : student.layers) {
    if (id.block == block.index) set_weights(block, id.index, soft_linear(layer));
  }
  for (Norm* norm : stream_norms(block, final_norm)) {
    if (const auto tuned = student.norms.find(norm->spec.name); tuned != student.norms.end()) *norm = tuned->second;
  }
}

}  // namespace

void add_layer(Student& student, MatrixId id, SoftLayer layer, SpillAllocator& allocator, bool tunes_scales,
               int64_t later_weights) {
  Tensor &values = layer.fixed.values, &indices = layer.fixed.indices;
  const double room = static_cast<double>(values.nbytes() + (layer.form ? indices.nbytes() : 0)) +
                      static_cast<double>(later_weights) / 4;
  if (layer.is_mapped && !allocator.has_room_for(room)) {
    // A CPU's planes stay in its memory as far as they fit.
    if (!layer.device().is_cpu()) allocator.note_spill();
    layer.hardening = allocator.hold(hardening_of(layer));
    student.has_mapped_layers = true;
  } else {
    if (layer.device().is_cpu())
      layer.fixed.grid = layer.grid = layer.grid.map([&](const Tensor& part) { return allocator.hold(part); });
    values = allocator.hold(values);
    if (layer.form) indices = allocator.hold(indices);
  }
  layer.scale_types = student.scale_types;
  if (tunes_scales && layer.grid.traits().has_tunable_scales())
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
    const SoftLayer& layer = entry.second;
    const MatrixSpec& first = config.matrix(entry.first);
    const Tensor& values = layer.fixed.values;
    const int64_t count = values.size(0) / first.outputs;
    if (layer.log_scale.defined()) add_grid(tensors, first.name, count, current_grid(layer));
    if (!layer.form) continue;
    const auto make = [&layer, is_soft](int64_t) {
      const Tensor position = current_rounding(layer, is_soft).position;
      return is_soft ? position : pack_lowest_bits(position);
    };
    add_positions(tensors, first.name, count, is_soft ? StoredForm::position : StoredForm::parity,
                  is_soft ? LazyTensor(at::kShort, values.sizes().vec(), 1, make)
                          : LazyTensor(at::kByte, bit_plane_shape(values), 1, make));
  }
  add_floats(tensors, student.floats);
  for (const auto& [module, norm] : student.norms) add_floats(tensors, floats_of(norm, student.scale_types.at(0)));
  return tensors;
}

}  // namespace vqround
