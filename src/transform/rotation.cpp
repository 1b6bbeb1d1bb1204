#include "transform/rotation.h"

#include "base/interrupt.h"
#include "base/strings.h"
#include "device/transfer.h"
#include "model/load/merging.h"
#include "model/load/tensors.h"

namespace vqround {
namespace {

/// `matrix`, with `change` applied to some rows at a time, in float64 on `device`. They travel in their own type.
Tensor changed_rows(const Tensor& matrix, Device device, const std::function<Tensor(const Tensor&)>& change) {
  Tensor result = at::empty(matrix.sizes(), matrix.options());
  const int64_t step = ceil_div(rotated_at_once(!device.is_cpu()), matrix.size(1));
  for (int64_t first = 0; first < matrix.size(0); first += step) {
    check_interrupt();
    const Tensor rows = upload(matrix.slice(0, first, first + step), device).to(at::kDouble);
    result.slice(0, first, first + step).copy_(change(rows).to(result.scalar_type()));
  }
  return result;
}

/// The same for the columns of a `matrix` on the host. The device transposes it, as a GPU does that far faster.
Tensor changed_columns(const Tensor& matrix, Device device, const std::function<Tensor(const Tensor&)>& change) {
  const Tensor changed = changed_rows(upload(matrix, device).t(), device, change);
  return changed.t().contiguous().cpu();
}

/// The block that makes the values which `attention`, in block `index`, attends to; and the attention that makes them.
std::pair<int64_t, const AttentionSpec*> source_of_values(const ModelConfig& config, int64_t index,
                                                          const AttentionSpec& attention) {
  for (int64_t earlier = index - 1; !attention.value && earlier >= 0; --earlier) {
    for (const BranchSpec& branch : config.blocks[earlier].branches) {
      const auto* other = std::get_if<AttentionSpec>(&branch.mixer);
      if (other != nullptr && other->value && other->shared && other->shared->first == attention.shared->first) {
        return {earlier, other};
      }
    }
  }
  return {index, &attention};
}

/// Values may be turned unless they are the keys too, or pass a gate or a norm that a rotation does not commute with.
bool can_turn_values(const BlockSpec& block, const AttentionSpec& attention) {
  if (attention.value == attention.key || attention.is_gated) return false;
  if (!attention.value_norm) return true;
  const NormSpec& norm = block.norms[*attention.value_norm];
  return norm.kind == NormKind::rms && !norm.has_weights;
}

bool stays_tied(const ModelConfig& config, double tie_tolerance) {
  return tie_tolerance > 0 && config.tied && !config.project_out && config.final_norm && config.final_norm->has_weights;
}

}  // namespace

bool has_layer_norms(const ModelConfig& config) {
  return std::ranges::any_of(config.blocks, [](const BlockSpec& block) {
    return std::ranges::count(block.norms, NormKind::layer, &NormSpec::kind) > 0;
  });
}

std::string stream_rotation_obstacle(const ModelConfig& config) {
  for (const BlockSpec& block : config.blocks) {
    for (const BranchSpec& branch : block.branches) {
      if (branch.sum_norm) return "normalizes the stream itself";
      if (branch.output_norm) return "has norms after its branches, whose gains cannot be folded away";
    }
  }
  if (config.streams > 1) return "has several streams, with gates on their channels";
  const auto is_latent = [](const BlockSpec& block) { return block.experts() != nullptr && block.experts()->latent; };
  if (std::ranges::any_of(config.blocks, is_latent)) return "has experts in a space of their own";
  if (config.token_lane) return "hands its embedding to the blocks beside the stream";
  if (config.has_other_modules) return "has modules beside the decoder, which use the stream as it is";
  return "";
}

std::string rotation_remark(const ModelConfig& config) {
  const std::string obstacle = stream_rotation_obstacle(config);
  const bool has_gates = std::ranges::any_of(config.blocks, [](const BlockSpec& block) {
    const auto* attention = std::get_if<AttentionSpec>(&block.branches.front().mixer);
    return attention != nullptr && attention->is_gated;
  });
  if (obstacle.empty()) return has_gates ? "attention's values are not rotated, because they pass a gate" : "";
  return strfmt("the residual stream is not rotated, because this model {}; {}", obstacle,
                has_gates ? "nor are attention's values, because they pass a gate" : "only attention's values are");
}

ModelConfig rotated_config(ModelConfig config, double tie_tolerance) {
  if (stream_rotation_obstacle(config).empty() && !config.project_out) config.tied = stays_tied(config, tie_tolerance);
  for (BlockSpec& block : config.blocks) {
    for (MatrixSpec& matrix : block.matrices) matrix.is_mxfp4 = false;
  }
  return config;
}

Rotation::Rotation(const Checkpoint& checkpoint, uint64_t seed, Device device, double tie_tolerance)
    : checkpoint_(checkpoint), seed_(seed), device_(device) {
  const ModelConfig& config = checkpoint.config;
  if (!stream_rotation_obstacle(config).empty()) return;
  EvenGains even = {{std::vector<int64_t>(config.hidden)}, {}};
  if (const auto& norm = config.final_norm; norm && stays_tied(config, tie_tolerance))
    even = even_gains(vector({}, norm->name + ".weight") + norm->gain_offset, tie_tolerance);
  even_gains_ = even.gains;
  stream_.emplace(even.groups, has_layer_norms(config), seed, device);
}

Tensors Rotation::block(int64_t index) const {
  const BlockSpec& block = checkpoint_.config.blocks[index];
  Tensors out;
  for (const BranchSpec& branch : block.branches) {
    if (stream_) {
      std::vector<MatrixSpec> readers;
      for (const int64_t reader : branch.all_readers()) readers.push_back(block.matrices[reader]);
      for (const int64_t reader : traits_of(branch.mixer).float_readers) {
        const std::string& name = block.constants[reader].tensor.name;
        readers.push_back({.id = {}, .name = name.substr(0, name.rfind('.'))});
      }
      turn_readers(branch.input_norm ? &block.norms[*branch.input_norm] : nullptr, readers, out);
      for (const int64_t writer : branch.all_writers()) turn_writer(block.matrices[writer], out);
    }
    turn_values(index, branch, out);
  }
  return out;
}

Tensors Rotation::outside_blocks() const {
  const ModelConfig& config = checkpoint_.config;
  Tensors out;
  if (!stream_) return out;
  const auto turn_table = [&](const MatrixSpec& table) {
    const std::string name = table.name + ".weight";
    out[name] = changed_rows(current({}, name), device_, [&](const Tensor& rows) { return stream_->apply(rows); });
  };
  if (config.position_table) turn_table(*config.position_table);
  if (even_gains_.defined()) {
    turn_tied_table(out);
    return out;
  }
  config.project_in ? turn_writer(*config.project_in, out) : turn_table(config.embedding);
  turn_readers(config.final_norm ? &*config.final_norm : nullptr, {config.project_out.value_or(config.head)}, out);
  return out;
}

Tensor Rotation::current(const Tensors& out, const std::string& name) const {
  if (out.contains(name)) return out.at(name);
  const ModelConfig& config = checkpoint_.config;
  const bool is_tied_head = config.tied && name == config.head.name + ".weight";
  return merged_tensor(checkpoint_, is_tied_head ? config.embedding.name + ".weight" : name);
}

Tensor Rotation::vector(const Tensors& out, const std::string& name) const {
  return current(out, name).to(device_, at::kDouble);
}

void Rotation::put(Tensors& out, const std::string& name, const Tensor& values) const {
  out[name] = values.to(at::kCPU, scalar_type(checkpoint_.tensors.at(name).type));
}

// A layer norm's output has mean zero, and Q keeps means. So where a matrix has no bias to take up W β, the all-ones
// direction can carry it: the norm's bias becomes 1, and each row of W gets the mean that gives W β.

void Rotation::turn_readers(const NormSpec* norm, const std::vector<MatrixSpec>& readers, Tensors& out) const {
  const bool has_gain = norm != nullptr && norm->has_weights;
  const Tensor gain = has_gain ? vector(out, norm->name + ".weight") + norm->gain_offset : Tensor();
  const Tensor shift = has_gain && norm->kind == NormKind::layer ? vector(out, norm->name + ".bias") : Tensor();
  const bool have_biases = std::ranges::all_of(readers, &MatrixSpec::has_bias);
  for (const MatrixSpec& reader : readers) {
    std::vector<Tensor> shifts;
    const Tensor weight = current(out, reader.name + ".weight");
    out[reader.name + ".weight"] = changed_rows(weight, device_, [&](const Tensor& rows) {
      Tensor turned = stream_->apply(has_gain ? rows * gain : rows);
      if (!shift.defined()) return turned;
      shifts.push_back(rows.mv(shift));
      return have_biases ? turned : turned - turned.mean(1, true) + shifts.back().unsqueeze(1) / rows.size(1);
    });
    const std::string bias = reader.name + ".bias";
    if (shift.defined() && have_biases) put(out, bias, vector(out, bias) + at::cat(shifts));
  }
  if (has_gain) put(out, norm->name + ".weight", gain.new_full(gain.sizes(), 1 - norm->gain_offset));
  if (shift.defined()) put(out, norm->name + ".bias", shift.new_full(shift.sizes(), have_biases ? 0 : 1));
}

void Rotation::turn_tied_table(Tensors& out) const {
  const ModelConfig& config = checkpoint_.config;
  const NormSpec norm = config.final_norm.value_or(NormSpec());
  const Tensor gains = vector(out, norm.name + ".weight") + norm.gain_offset;
  const Tensor ratios = at::where(even_gains_ != 0, gains / even_gains_, 1);
  const std::string table = config.embedding.name + ".weight", bias = norm.name + ".bias";
  out[table] =
      changed_rows(current({}, table), device_, [&](const Tensor& rows) { return stream_->apply(rows * ratios); });
  put(out, norm.name + ".weight", even_gains_ - norm.gain_offset);
  if (norm.kind == NormKind::layer) put(out, bias, stream_->apply(vector(out, bias) / ratios));
}

void Rotation::turn_writer(const MatrixSpec& writer, Tensors& out) const {
  const auto turned = [&](const Tensor& rows) { return stream_->apply(rows); };
  const Tensor weight = current(out, writer.name + ".weight");
  out[writer.name + ".weight"] = changed_columns(weight, device_, turned);
  if (writer.has_bias) put(out, writer.name + ".bias", turned(vector(out, writer.name + ".bias")));
}

void Rotation::turn_values(int64_t block, const BranchSpec& branch, Tensors& out) const {
  const ModelConfig& config = checkpoint_.config;
  const auto* attention = std::get_if<AttentionSpec>(&branch.mixer);
  if (attention == nullptr) return;
  const auto [source_block, source] = source_of_values(config, block, *attention);
  if (!can_turn_values(config.blocks[source_block], *source)) return;

  const Orthogonal turn(attention->head_size, false, Random(seed_ + source_block, "values"), device_);
  const auto by_heads = [&](const Tensor& rows) {
    return turn.apply(rows.unflatten(-1, {-1, turn.size()})).flatten(-2);
  };
  const std::string writer = config.matrix({block, branch.writer.value()}).name + ".weight";
  out[writer] = changed_rows(current(out, writer), device_, by_heads);
  if (!attention->value) return;

  const MatrixSpec& maker = config.matrix({block, attention->value->matrix});
  const auto turn_outputs = [&](const std::string& name) {
    const Tensor all = current(out, name).clone(at::MemoryFormat::Contiguous);
    const Tensor values = all.view({maker.outputs, -1}).narrow(0, attention->value->first, attention->value->size);
    values.copy_(changed_columns(values, device_, by_heads));
    out[name] = all;
  };
  turn_outputs(maker.name + ".weight");
  if (maker.has_bias) turn_outputs(maker.name + ".bias");
}

}  // namespace vqround
