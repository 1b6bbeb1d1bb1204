#include "grid/rounded_block.h"

#include <unordered_map>

#include "files/pages.h"
#include "grid/bit_planes.h"
#include "model/nn/floats.h"
#include "model/nn/stacks.h"

namespace vqround {
namespace {

constexpr std::string_view float_prefix = "float/";
constexpr std::string_view sample_prefix = "sample";
constexpr std::array<std::string_view, 4> form_prefixes = {"position", "compact", "packed", "parity"};

std::string part_name(std::string_view prefix, const std::string& layer) { return std::string(prefix) + "/" + layer; }
std::string_view prefix_of(StoredForm form) { return form_prefixes.at(static_cast<size_t>(form)); }

/// `tensor` has the rows of `count` matrices.
LazyTensor as_stack(LazyTensor tensor, int64_t count) {
  if (count > 1) tensor.shape = {count, tensor.shape[0] / count, tensor.shape[1]};
  return tensor;
}

/// What a file holds of one layer, by prefix.
using LayerParts = std::map<std::string, Tensor, std::less<>>;

Rounded layer_of(const LayerParts& parts, const GridOptions& options, int64_t columns, Rounded layer) {
  const auto part = [&](std::string_view prefix) {
    return parts.contains(prefix) ? parts.find(prefix)->second : Tensor();
  };
  if (parts.contains(grid_parts[0].first)) {
    layer.grid = {static_cast<int>(options.bits), options.symmetric, {}, {}, options.type};
    for (const auto& [prefix, member] : grid_parts) layer.grid.*member = part(prefix);
  }
  for (const StoredForm form : {StoredForm::position, StoredForm::compact, StoredForm::packed}) {
    if (!parts.contains(prefix_of(form))) continue;
    layer = {
        layer.grid, part(prefix_of(form)), {}, form == StoredForm::compact, form == StoredForm::packed ? columns : 0};
  }
  layer.parity = part(prefix_of(StoredForm::parity));
  return layer;
}

/// How many matrices from `matrix` on are a stack. It is 1 for any but the first of a stack.
int64_t stack_size(const MatrixSpec& matrix) { return matrix.expert() == 0 ? matrix.storage.stack.count : 1; }

}  // namespace

Tensor sample_rows(const Tensor& matrix, int64_t count) {
  return matrix.slice(-2, 0, {}, ceil_div(matrix.size(-2), count));
}

Tensor sample_rows(const Linear& linear, int64_t count) {
  std::vector<Tensor> rows;
  for (int64_t row = 0; row < linear.outputs(); row += ceil_div(linear.outputs(), count))
    rows.push_back(linear.rows(row, 1, at::kFloat));
  return at::cat(rows);
}

Rounded joined_layers(const RoundedBlock& block, MatrixId first, int64_t count) {
  std::vector<Rounded> parts;
  parts.reserve(count);
  for (int64_t i = 0; i < count; ++i) parts.push_back(block.layers.at({first.block, first.index + i}));
  return joined_rows(parts);
}

void set_layers(RoundedBlock& block, MatrixId first, int64_t rows, const Rounded& whole) {
  for (int64_t i = 0; i < whole.position.size(0) / rows; ++i)
    block.layers[{first.block, first.index + i}] = whole.rows(i * rows, rows);
}

Block with_rounding(const Block& block, const RoundedBlock& rounded,
                    const std::function<std::shared_ptr<const Linear>(const Rounded&)>& linear) {
  Block changed = with_floats(block, rounded.floats);
  for (const MatrixSpec& matrix : block.spec().matrices) {
    if (!rounded.layers.contains(matrix.id) || matrix.expert() > 0) continue;
    const Rounded layer = joined_layers(rounded, matrix.id, stack_size(matrix));
    set_weights(changed, matrix.id.index, linear ? linear(layer) : quantized_linear(harden(layer)));
  }
  return changed;
}

void add_grid(LazyTensors& tensors, const std::string& first, int64_t count, const Grid& grid) {
  for (const auto& [prefix, part] : grid_parts) {
    if ((grid.*part).defined()) tensors[part_name(prefix, first)] = as_stack(grid.*part, count);
  }
}

void add_positions(LazyTensors& tensors, const std::string& first, int64_t count, StoredForm form, LazyTensor make) {
  tensors[part_name(prefix_of(form), first)] = as_stack(std::move(make), count);
}

void add_floats(LazyTensors& tensors, const Tensors& floats) {
  for (const auto& [name, values] : floats) tensors[std::string(float_prefix) + name] = values;
}

LazyTensors block_tensors(const RoundedBlock& block, const BlockSpec& spec, StoredForm form) {
  LazyTensors tensors;
  for (const MatrixSpec& matrix : spec.matrices) {
    if (!block.layers.contains(matrix.id) || matrix.expert() > 0) continue;
    const int64_t count = stack_size(matrix);
    const Rounded layer = joined_layers(block, matrix.id, count);
    const int bits = layer.grid.bits;
    const StoredForm own = layer.is_soft() && has_soft_rounding(layer.grid.traits(), bits, form == StoredForm::compact)
                               ? form
                               : StoredForm::packed;
    const int64_t rows = layer.position.size(0), step = chunk_rows(matrix.inputs, layer.position.device());
    const auto part = [=](int64_t index) {
      const Rounded some = layer.rows(index * step, std::min(step, rows - index * step));
      if (own == StoredForm::packed) return pack_codes(harden(some).codes, bits);
      return own == StoredForm::compact ? compact_weights(some).values : some.position;
    };
    add_grid(tensors, matrix.name, count, layer.grid);
    add_positions(tensors, matrix.name, count, own,
                  {own == StoredForm::position ? layer.position.scalar_type() : at::kByte,
                   {rows, own == StoredForm::packed ? packed_row_bytes(matrix.inputs, bits) : matrix.inputs},
                   ceil_div(rows, step),
                   part});
    std::vector<Tensor> samples;
    samples.reserve(count);
    for (int64_t i = 0; i < count; ++i) samples.push_back(block.samples.at({matrix.id.block, matrix.id.index + i}));
    tensors[part_name(sample_prefix, matrix.name)] = as_stack(at::cat(samples), count);
  }
  add_floats(tensors, block.floats);
  return tensors;
}

Rounded read_layer(const Tensors& stored, const std::string& name, const GridOptions& options) {
  LayerParts parts;
  for (const auto& [key, values] : stored) {
    if (key.ends_with("/" + name)) parts[key.substr(0, key.find('/'))] = values;
  }
  return layer_of(parts, options, 0, {});
}

RoundedBlock read_block(const Tensors& stored, const BlockSpec& spec, const GridOptions& grid,
                        const RoundedBlock& start) {
  std::unordered_map<std::string_view, int64_t> indices;
  for (const MatrixSpec& matrix : spec.matrices) indices[matrix.name] = matrix.id.index;
  RoundedBlock block;
  std::vector<LayerParts> parts(spec.matrices.size());
  for (const auto& [name, values] : stored) {
    const size_t slash = name.find('/');
    if (name.starts_with(float_prefix)) {
      block.floats[name.substr(slash + 1)] = values;
    } else if (const auto found = indices.find(std::string_view(name).substr(slash + 1)); found != indices.end()) {
      int64_t index = found->second;
      for (const Tensor& own : values.dim() == 3 ? values.unbind() : std::vector{values})
        parts.at(index++)[name.substr(0, slash)] = own;
    }
  }
  for (const MatrixSpec& matrix : spec.matrices) {
    if (!grid.quantizes(matrix.id)) continue;
    const LayerParts& own = parts[matrix.id.index];
    block.layers[matrix.id] =
        layer_of(own, grid.of(matrix.id), matrix.inputs, start.layers.empty() ? Rounded() : start.layers.at(matrix.id));
    if (const auto sample = own.find(sample_prefix); sample != own.end()) block.samples[matrix.id] = sample->second;
  }
  return block;
}

}  // namespace vqround
