#include "export/formats.h"

#include <algorithm>

#include "base/log.h"
#include "export/conversion.h"
#include "export/folder.h"
#include "export/gguf/blocks.h"
#include "export/gguf/model.h"
#include "export/gguf/projector.h"
#include "export/mlx/folder.h"
#include "export/mlx/layout.h"
#include "export/parts.h"
#include "export/quantization_config.h"
#include "export/source.h"
#include "files/pages.h"
#include "model/load/tensors.h"
#include "weights/file_image.h"
#include "weights/gguf_folder.h"

namespace vqround {
namespace {

/// Whether each row's groups all repeat one scale and zero, as when a whole row was cut up.
bool repeats_groups(const Grid& grid) {
  const auto repeats = [](const Tensor& per_group) {
    return (per_group == per_group.narrow(1, 0, 1)).all().item<bool>();
  };
  return grid.traits().is_configurable() && repeats(grid.scale) && repeats(grid.zero);
}

}  // namespace

void check_format(const Checkpoint& source, const GridOptions& grid, const Output& output) {
  choose_scheme(source, grid, output);
}

ScaleTypes scale_types(const Checkpoint& source, Format format) {
  // Loaders cast scales to the type that the model runs in, whichever they were stored in.
  ScaleTypes types = {scalar_type(source.type)};
  if (stored_scale_type(format, source.type) == DType::f16 && source.type != DType::f16) types.push_back(at::kHalf);
  return types;
}

uint64_t layer_bytes(const Scheme& scheme, const MatrixSpec& layer) {
  if (scheme.traits().is_gguf) return smallest_block_type(scheme, layer).bytes_for(layer.weights());
  uint64_t bytes = 0;
  for (const Part& part : layer_parts(scheme, layer)) bytes += tensor_bytes(part.type, part.shape).value();
  return bytes;
}

uint64_t float_bytes(const Checkpoint& source, const TensorSpec& tensor, Format format) {
  const DType type = type_of(source, tensor.name);
  return tensor_bytes(traits_of(format).is_gguf ? gguf_float_type(type, tensor) : type, tensor.shape).value();
}

OutputSize output_size(const Checkpoint& source, const GridOptions& grid, const Output& output) {
  const Scheme scheme = choose_scheme(source, grid, output);
  uint64_t block_bytes = 0;
  int64_t weights = 0;
  for (const MatrixSpec& layer : all_matrices(source.config)) {
    block_bytes += grid.quantizes(layer.id) ? layer_bytes(scheme.of(layer), layer)
                                            : float_bytes(source, weight_tensor(layer), scheme.format);
    weights += layer.weights();
  }
  OutputSize size = {0, 8 * static_cast<double>(block_bytes) / static_cast<double>(weights)};
  if (scheme.traits().is_gguf) return {gguf_model_bytes(source, scheme), size.bits_per_weight};
  for (const MatrixSpec& layer : quantized_matrices(source.config, grid))
    size.bytes += layer_bytes(scheme.of(layer), layer);
  for (const TensorSpec& tensor : unquantized_tensors(source.config, grid))
    size.bytes += float_bytes(source, tensor, scheme.format);
  if (scheme.traits().is_for_one_runtime) return size;
  for (const auto& [name, stored] : source.passed_through)
    size.bytes += tensor_bytes(stored.type, stored.shape).value();
  return size;
}

void remark_on_format(const Checkpoint& source, const GridOptions& grid, const Output& output) {
  const ModelConfig& config = source.config;
  if (traits_of(output.format).is_gguf && !config.gguf.remark.empty()) note("{}", config.gguf.remark);
  if (output.format == Format::mlx) remark_on_mlx(config);
  if (!traits_of(output.format).is_for_one_runtime && config.written_as) note("{}", config.written_as->remark);
  if (output.format == Format::compressed_tensors && has_experts(config)) {
    if (!config.loader_takes_packed) {
      warn("transformers fails on this family in compressed-tensors, so it needs an export to --format dequantized");
    } else if (grid.type == GridType::nvfp4) {
      warn("transformers drops the matrix scales of NVFP4 experts, so it needs an export to --format dequantized");
    } else if (!config.loader_stacks_experts) {
      warn("transformers loads this family's packed experts only with the command that this run prints");
    }
  }
  if (output.format == Format::gptq && !grid.symmetric && !(output.widen && grid.bits < 4)) {
    warn(
        "asymmetric gptq loads in neither vLLM nor SGLang; for those, quantize with --sym, or use --format "
        "compressed-tensors");
  }
}

void remark_on_parts(const Checkpoint& source, const GridOptions& grid, const Output& output, bool with_projector) {
  const FormatTraits& format = traits_of(output.format);
  if (!format.is_for_one_runtime) return;
  StoredTensors left = source.passed_through;
  std::string cause = strfmt("{} holds the text model alone", format.name);
  if (source.draft && grid.draft_type)
    std::erase_if(left, [&](const auto& entry) { return is_draft_tensor(source.config, entry.first); });
  // The file has what these say among its keys.
  std::erase_if(left, [](const auto& entry) { return entry.first.find(".ngram_heads_") != std::string::npos; });
  if (format.is_gguf && with_projector) {
    const Projector projector = describe_projector(source);
    if (!projector.obstacle.empty()) {
      cause = "no vision projector can be written, as " + projector.obstacle;
    } else if (!projector.tensors.empty() && has_gguf_extension(output.path)) {
      cause = "the vision projector is a second file, which needs a folder as --out";
    } else {
      for (const std::string& name : projector.read_names) left.erase(name);
      cause = "vqround does not write them in GGUF";
    }
  }
  if (source.draft && source.config.gguf.has_draft_file && has_gguf_extension(output.path))
    cause = "this family's draft head is a second file, which needs a folder as --out";
  if (left.empty()) return;
  warn("the output leaves out {} tensors such as {}, which compressed-tensors would keep: {}", left.size(),
       quote(left.begin()->first), cause);
}

double write_model(const Checkpoint& source, const ModelLayers& layers, const Output& output,
                   const std::filesystem::path& folder) {
  const Scheme scheme = choose_scheme(source, layers.grid, output);
  double error = 0;
  for (const MatrixSpec& layer : quantized_layers(source.config, layers.grid)) {
    error = std::max(error, conversion_error(layers, scheme, layer));
    release_pages();
  }
  if (scheme.traits().is_gguf) {
    write_gguf_model(source, layers, scheme, output, folder);
  } else if (scheme.format == Format::mlx) {
    write_mlx_folder(source, layers, scheme, folder);
  } else {
    write_folder(source, layers, scheme, folder);
  }
  if (!has_gguf_extension(output.path)) carry_files(source, output.format, folder);
  return error;
}

ModelLayers read_layers(const Checkpoint& checkpoint) {
  const Scheme scheme = read_scheme(checkpoint);
  bool is_by_rows = true;
  for (const MatrixSpec& layer : quantized_layers(checkpoint.config, scheme.grid)) {
    is_by_rows = repeats_groups(read_grid(checkpoint, scheme.of(layer), layer)) && is_by_rows;
  }
  GridOptions grid = scheme.grid;
  if (is_by_rows) grid.group_size = 0;
  return {grid, [checkpoint, scheme, is_by_rows](const MatrixSpec& layer) {
            Quantized weight = read_parts(checkpoint, scheme.of(layer), layer);
            for (Tensor* per_group : {&weight.grid.scale, &weight.grid.zero}) {
              if (is_by_rows) *per_group = per_group->narrow(1, 0, 1).contiguous();
            }
            release_pages();
            return weight;
          }};
}

}  // namespace vqround
