#include "export/formats.h"

#include <algorithm>

#include "export/conversion.h"
#include "export/folder.h"
#include "export/gguf/blocks.h"
#include "export/gguf/model.h"
#include "export/gguf/tokenizer.h"
#include "export/parts.h"
#include "export/quantization_config.h"
#include "export/runtimes.h"
#include "io/file_image.h"
#include "model/stored.h"

namespace vqround {
namespace {

uint64_t layer_bytes(const Scheme& scheme, const LayerShape& layer) {
  if (scheme.format == Format::gguf) return smallest_block_type(scheme, layer).bytes_for(layer.outputs * layer.inputs);
  uint64_t bytes = 0;
  for (const Part& part : layer_parts(scheme, layer)) bytes += tensor_bytes(part.type, part.shape).value();
  return bytes;
}

/// Undoes the cutting of whole rows into groups that repeat one scale and zero.
void join_repeated_groups(QuantizedLayers& layers) {
  const auto repeats = [](const Tensor& per_group) {
    return (per_group == per_group.narrow(1, 0, 1)).all().item<bool>();
  };
  for (const auto& [id, weight] : layers) {
    if (!repeats(weight.grid.scale) || !repeats(weight.grid.zero)) return;
  }
  for (auto& [id, weight] : layers) {
    weight.grid.scale = weight.grid.scale.narrow(1, 0, 1).contiguous();
    weight.grid.zero = weight.grid.zero.narrow(1, 0, 1).contiguous();
  }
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

OutputSize output_size(const Checkpoint& source, const GridOptions& grid, const Output& output) {
  const Scheme scheme = choose_scheme(source, grid, output);
  OutputSize size;
  int64_t weights = 0;
  for (const LayerShape& layer : all_layers(source.config)) {
    size.bytes += layer_bytes(scheme, layer);
    weights += layer.outputs * layer.inputs;
  }
  size.bits_per_weight = 8 * static_cast<double>(size.bytes) / static_cast<double>(weights);
  for (const auto& [name, shape] : float_tensors(source.config)) {
    const auto stored = source.tensors.find(name);
    const DType type = stored == source.tensors.end() ? source.type : stored->second.type;
    size.bytes += tensor_bytes(scheme.format == Format::gguf ? gguf_float_type(type, shape) : type, shape).value();
  }
  return size;
}

std::vector<Runtime> runtimes(const Checkpoint& source, const GridOptions& grid, const Output& output) {
  const bool names_file = output.path.extension() == ".gguf" && !std::filesystem::is_directory(output.path);
  const bool within_folder = output.format == Format::gguf && !names_file;
  return runtimes_for(source.config, choose_scheme(source, grid, output),
                      within_folder ? output.path / gguf_file : output.path);
}

void check_companions(const Checkpoint& source, Format format) {
  if (format == Format::gguf) tokenizer_keys(source);
}

double write_model(const Checkpoint& source, const QuantizedLayers& layers, const Output& output,
                   const std::filesystem::path& folder) {
  const Scheme scheme = choose_scheme(source, grid_of(layers), output);
  double error = 0;
  for (const LayerShape& layer : all_layers(source.config)) {
    error = std::max(error, conversion_error(layers.at(layer.id), scheme, layer));
  }
  if (scheme.format == Format::gguf) {
    write_gguf_model(source, layers, scheme, folder / gguf_file);
  } else {
    write_folder(source, layers, scheme, folder);
  }
  return error;
}

QuantizedLayers read_layers(const Checkpoint& checkpoint) {
  const Scheme scheme = read_scheme(checkpoint);
  QuantizedLayers layers;
  for (const LayerShape& layer : all_layers(checkpoint.config)) {
    layers[layer.id] = read_parts(checkpoint, scheme, layer);
  }
  join_repeated_groups(layers);
  return layers;
}

GridOptions grid_of(const QuantizedLayers& layers) {
  GridOptions options;
  for (const auto& [id, weight] : layers) {
    options.bits = weight.grid.bits;
    options.symmetric = weight.grid.symmetric;
    const int64_t groups = weight.grid.scale.size(1);
    if (groups > 1) options.group_size = weight.codes.size(1) / groups;
  }
  return options;
}

}  // namespace vqround
