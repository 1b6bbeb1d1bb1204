#include "transform/rotation.h"

#include "base/errors.h"
#include "base/interrupt.h"
#include "model/layout.h"
#include "model/stored.h"

namespace vqround {
namespace {

bool has_outer_projections(const ModelConfig& config) { return config.embedding != config.hidden; }

/// `matrix`, which is on the host, with `change` applied to some rows at a time, in float64 on `device`.
Tensor changed_rows(const Tensor& matrix, Device device, const std::function<Tensor(const Tensor&)>& change) {
  Tensor result = at::empty(matrix.sizes(), matrix.options());
  const int64_t step = ceil_div(1 << 19, matrix.size(1));
  for (int64_t first = 0; first < matrix.size(0); first += step) {
    check_interrupt();
    result.slice(0, first, first + step).copy_(change(matrix.slice(0, first, first + step).to(device, at::kDouble)));
  }
  return result;
}

}  // namespace

void check_rotation(const ModelConfig& config) {
  if (!config.norm_first) {
    refuse(
        "this model normalizes the residual stream itself (do_layer_norm_before is false), so no rotation keeps its "
        "function: add --set transform.rotate=false");
  }
}

ModelConfig rotated_config(ModelConfig config) {
  config.tied = config.tied && has_outer_projections(config);
  return config;
}

Rotation::Rotation(const Checkpoint& checkpoint, uint64_t seed, Device device)
    : checkpoint_(checkpoint),
      seed_(seed),
      device_(device),
      stream_(checkpoint.config.hidden, checkpoint.config.norm == NormKind::layer, Random(seed, "rotation"), device) {}

Tensors Rotation::block(int64_t index) const {
  const ModelConfig& config = checkpoint_.config;
  const auto name = [&](Role role) { return layer_name(config, {index, role}); };
  const auto norm = [&](std::string_view module) { return module_name(config, index, module); };
  Tensors out;
  turn_readers(norm(config.names.attention_norm), {name(Role::query), name(Role::key), name(Role::value)}, out);
  turn_readers(norm(config.names.mlp_norm),
               config.gated ? std::vector{name(Role::gate), name(Role::up)} : std::vector{name(Role::up)}, out);
  turn_writer(name(Role::output), out);
  turn_writer(name(Role::down), out);
  turn_values(name(Role::value), name(Role::output),
              Orthogonal(config.head_size, false, Random(seed_ + index, "values"), device_), out);
  return out;
}

Tensors Rotation::outside_blocks() const {
  const ModelConfig& config = checkpoint_.config;
  const auto turned = [&](const Tensor& rows) { return stream_.apply(rows); };
  const std::string norm = config.final_norm ? module_name(config, config.names.final_norm) : "";
  Tensors out;
  if (!config.rope) {
    const std::string positions = module_name(config, "embed_positions.weight");
    out[positions] = by_rows(positions, turned);
  }
  if (has_outer_projections(config)) {
    turn_writer(module_name(config, "project_in"), out);
    turn_readers(norm, {module_name(config, "project_out")}, out);
  } else {
    const std::string embedding = module_name(config, config.names.embedding) + ".weight";
    out[embedding] = by_rows(embedding, turned);
    turn_readers(norm, {std::string(head_module)}, out);
  }
  return out;
}

Tensor Rotation::by_rows(const std::string& name, const std::function<Tensor(const Tensor&)>& change) const {
  const ModelConfig& config = checkpoint_.config;
  const bool is_tied_head = config.tied && name.starts_with(head_module);
  const std::string source = is_tied_head ? module_name(config, config.names.embedding) + ".weight" : name;
  return changed_rows(as_tensor(checkpoint_.tensors.at(source)), device_, change);
}

Tensor Rotation::vector(const std::string& name) const {
  // A file may hold tensors that the model does not use.
  const std::vector<TensorShape> used = float_tensors(checkpoint_.config);
  if (std::ranges::find(used, name, &TensorShape::name) == used.end()) return {};
  return as_tensor(checkpoint_.tensors.at(name)).to(device_, at::kDouble);
}

void Rotation::put(Tensors& out, const std::string& name, const Tensor& values) const {
  out[name] = values.to(at::kCPU, scalar_type(checkpoint_.tensors.at(name).type));
}

// A layer norm's output has mean zero, and Q keeps means. So where a projection has no bias to take up W β, the
// all-ones direction can carry it: the norm's bias becomes 1, and each row of W gets the mean that gives W β.

void Rotation::turn_readers(const std::string& norm, const std::vector<std::string>& readers, Tensors& out) const {
  const Tensor gain = vector(norm + ".weight");
  const Tensor shift = vector(norm + ".bias");
  const bool have_biases = vector(readers[0] + ".bias").defined();
  for (const std::string& reader : readers) {
    std::vector<Tensor> shifts;
    out[reader + ".weight"] = by_rows(reader + ".weight", [&](const Tensor& rows) {
      Tensor turned = stream_.apply(gain.defined() ? rows * gain : rows);
      if (!shift.defined()) return turned;
      shifts.push_back(rows.mv(shift));
      return have_biases ? turned : turned - turned.mean(1, true) + shifts.back().unsqueeze(1) / stream_.size();
    });
    if (shift.defined() && have_biases) put(out, reader + ".bias", vector(reader + ".bias") + at::cat(shifts));
  }
  if (gain.defined()) put(out, norm + ".weight", gain.new_ones(gain.sizes()));
  if (shift.defined()) put(out, norm + ".bias", shift.new_full(shift.sizes(), have_biases ? 0 : 1));
}

void Rotation::turn_writer(const std::string& module, Tensors& out) const {
  const auto turned = [&](const Tensor& rows) { return stream_.apply(rows); };
  const Tensor weight = as_tensor(checkpoint_.tensors.at(module + ".weight"));
  out[module + ".weight"] = changed_rows(weight.t(), device_, turned).t().contiguous();
  if (const Tensor bias = vector(module + ".bias"); bias.defined()) put(out, module + ".bias", turned(bias));
}

void Rotation::turn_values(const std::string& value, const std::string& output, const Orthogonal& turn,
                           Tensors& out) const {
  const auto by_heads = [&](const Tensor& rows) {
    return turn.apply(rows.unflatten(-1, {-1, turn.size()})).flatten(-2);
  };
  out[value + ".weight"] = changed_rows(out.at(value + ".weight").t(), device_, by_heads).t().contiguous();
  out[output + ".weight"] = changed_rows(out.at(output + ".weight"), device_, by_heads);
  const std::string bias = value + ".bias";
  if (vector(bias).defined()) put(out, bias, by_heads(out.contains(bias) ? out.at(bias).to(device_) : vector(bias)));
}

}  // namespace vqround
