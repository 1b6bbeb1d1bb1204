#include "export/scheme.h"

#include <algorithm>
#include <numeric>

#include "base/errors.h"
#include "export/gguf/block_types.h"
#include "export/mlx/layout.h"

namespace vqround {
namespace {

void check_family(const ModelConfig& config, Format format) {
  if (traits_of(format).is_gguf && !config.gguf.obstacle.empty()) {
    refuse("gguf cannot hold this model, as llama.cpp {}: use --format compressed-tensors", config.gguf.obstacle);
  }
  if (format == Format::compressed_tensors && !config.packing_obstacle.empty())
    refuse("{}: use --format gguf, mlx or dequantized", config.packing_obstacle);
  if (!traits_of(format).holds_any_mixer && (has_experts(config) || has_recurrence(config))) {
    refuse("{} is not written for a model with {}: use --format compressed-tensors or gguf", traits_of(format).name,
           has_experts(config) ? "experts" : "a delta net or Mamba");
  }
  if (!traits_of(format).is_for_one_runtime && config.written_as && !config.written_as->obstacle.empty()) {
    refuse("{}; but that family {}, so this model cannot be written: try --format gguf", config.written_as->remark,
           config.written_as->obstacle);
  }
}

/// Only some of llama.cpp's architectures multiply all their products by the matrices' own scales.
void check_matrix_scales(const ModelConfig& config, const Scheme& scheme) {
  static const std::set<std::string> able = {"llama", "qwen3", "qwen3moe", "qwen35", "qwen35moe"};
  if (!scheme.traits().is_gguf || !scheme.grid.traits().has_matrix_scale() || able.contains(config.gguf.architecture))
    return;
  refuse("llama.cpp would ignore the matrix scales of {} in this {} model: use MXFP4, or --format compressed-tensors",
         scheme.grid.label(), config.gguf.architecture);
}

/// transformers decodes all packed experts by one scheme, and leaves out their zero points.
void check_experts(const ModelConfig& config, const Scheme& scheme) {
  if (!scheme.traits().has_one_expert_grid || !scheme.grid.traits().is_configurable()) return;
  const std::set<int64_t> widths = expert_widths(config, scheme.grid);
  if (widths.size() > 1) {
    refuse(
        "compressed-tensors loads with one width for all experts, and these have several: give them one, or use "
        "--format gguf");
  }
  if (!widths.empty() && !scheme.grid.symmetric)
    refuse("compressed-tensors loads experts only on a symmetric grid: quantize with --sym, or use --format gguf");
}

/// A runtime's own type is written as it is or not at all.
void check_type(GridType type, const MatrixSpec& layer, const Output& output) {
  const GridTraits& traits = traits_of(type);
  check_type_format(type, output.format);
  if (traits.is_affine() && output.widen) refuse("MLX multiplies every width as it is: leave out --widen");
  if (traits.is_configurable()) return;
  if (output.widen) refuse("--widen is for integer grids, and these weights are {}: leave it out", traits.name);
  if (layer.inputs % traits.block_size != 0) {
    refuse(
        "{} cannot hold {}, whose {} inputs are not a multiple of {}: use --type int and --format compressed-tensors",
        traits.name, layer.name, layer.inputs, traits.block_size);
  }
}

void check_shapes(const ModelConfig& config, const Scheme& scheme) {
  for (const MatrixSpec& layer : quantized_layers(config, scheme.grid)) {
    if (layer.inputs % scheme.group_size(layer) != 0) {
      refuse("groups of {} do not divide the {} inputs of {}: use a group size that does, or 0 for whole rows",
             scheme.grid.group_size, layer.inputs, layer.name);
    }
    if (scheme.format == Format::gptq && (layer.outputs % 32 != 0 || layer.inputs % 32 != 0)) {
      refuse("gptq cannot hold {}, which is {} by {}, as both must be multiples of 32: use --format compressed-tensors",
             layer.name, layer.outputs, layer.inputs);
    }
    if (scheme.traits().is_gguf) smallest_block_type(scheme.of(layer), layer);
  }
}

/// The largest divisor of `size` that divides the inputs of every matrix.
int64_t common_group_size(const ModelConfig& config, int64_t size) {
  for (const MatrixSpec& layer : all_matrices(config)) size = std::gcd(size, layer.inputs);
  return size;
}

/// GPTQ's kernels take groups of 32, 64, 128 or 256 weights, or whole rows, but the 4-bit one for CPUs fails on
/// whole rows. Other groups are cut into smaller ones that repeat their scale and zero.
int64_t gptq_group_size(const ModelConfig& config, const GridOptions& grid) {
  if (grid.group_size == 0 && grid.bits != 4) return 0;
  const int64_t size = common_group_size(config, grid.group_size > 0 ? std::gcd(grid.group_size, 256) : 128);
  if (size < 32) {
    refuse("gptq cannot hold groups of {} weights: use a --group-size that is a multiple of 32, or another --format",
           grid.group_size);
  }
  return size;
}

}  // namespace

std::vector<MatrixSpec> quantized_layers(const ModelConfig& config, const GridOptions& grid) {
  std::vector<MatrixSpec> layers = all_matrices(config);
  std::erase_if(layers, [&](const MatrixSpec& layer) { return !grid.quantizes(layer.id); });
  return layers;
}

std::vector<MatrixSpec> quantized_matrices(const ModelConfig& config, const GridOptions& grid) {
  std::vector<MatrixSpec> matrices = all_embeddings(config);
  std::erase_if(matrices, [&](const MatrixSpec& embedding) { return !grid.quantizes(embedding.id); });
  std::ranges::copy(quantized_layers(config, grid), std::back_inserter(matrices));
  return matrices;
}

std::vector<TensorSpec> unquantized_tensors(const ModelConfig& config, const GridOptions& grid) {
  std::vector<TensorSpec> tensors = float_tensors(config);
  for (const MatrixSpec& embedding : all_embeddings(config)) {
    if (!grid.quantizes(embedding.id)) continue;
    std::erase_if(tensors,
                  [name = weight_tensor(embedding).name](const TensorSpec& tensor) { return tensor.name == name; });
  }
  for (const MatrixId id : grid.float_layers) tensors.push_back(weight_tensor(config.matrix(id)));
  return tensors;
}

GridOptions draft_grid(const ModelConfig& draft, GridType type, bool search) {
  GridOptions grid = {.bits = traits_of(type).bits, .search = search, .type = type};
  for (const std::vector<MatrixSpec>& some : {all_embeddings(draft), all_matrices(draft)}) {
    for (const MatrixSpec& matrix : some) grid.layer_types[matrix.id] = type_for_row(type, matrix.inputs);
  }
  return grid;
}

std::set<int64_t> expert_widths(const ModelConfig& config, const GridOptions& grid) {
  std::set<int64_t> widths;
  for (const BlockSpec& block : config.blocks) {
    for (const MatrixSpec& matrix : block.matrices) {
      if (matrix.expert()) widths.insert(grid.of(matrix.id).bits);
    }
  }
  return widths;
}

Scheme choose_scheme(const Checkpoint& source, const GridOptions& grid, const Output& output) {
  Scheme scheme = {output.format, grid, stored_scale_type(output.format, source.type)};
  for (const MatrixSpec& layer : quantized_matrices(source.config, grid))
    check_type(grid.of(layer.id).type, layer, output);
  if (!grid.float_layers.empty() && !scheme.traits().mixes_widths)
    refuse("{} is written with no layer left in float: use --format compressed-tensors or gguf", scheme.traits().name);
  if (!grid.layer_bits.empty() && !scheme.traits().mixes_widths) {
    refuse(
        "transformers loads {} with one width only, and these layers have several: use --format compressed-tensors or "
        "gguf",
        scheme.traits().name);
  }
  if (!grid.layer_bits.empty() && output.widen) {
    refuse(
        "--widen gives every layer 4 bits, so mixed widths would gain nothing: leave it out, or quantize with --bits "
        "4");
  }
  if (output.widen && grid.bits < 4) {
    scheme.grid.bits = 4;
    scheme.grid.symmetric = true;
  }
  check_family(source.config, output.format);
  if (output.format == Format::mlx) check_fits_mlx(source);
  check_experts(source.config, scheme);
  check_matrix_scales(source.config, scheme);
  check_shapes(source.config, scheme);
  if (scheme.traits().has_one_expert_grid && grid.traits().is_configurable() && grid.group_size == 0 &&
      has_experts(source.config)) {
    // Of vLLM's kernels for experts only Marlin takes whole rows, so a row is cut into groups that repeat its scale.
    const int64_t size = common_group_size(source.config, 128);
    if (size >= 32) scheme.grid.group_size = size;
  }
  if (output.format == Format::gptq) {
    scheme.grid.group_size = gptq_group_size(source.config, scheme.grid);
    // Every loader reads the first version, but it cannot hold a zero of 0.
    scheme.is_gptq_v1 = scheme.grid.symmetric;
  }
  return scheme;
}

}  // namespace vqround
