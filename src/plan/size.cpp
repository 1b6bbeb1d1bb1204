#include "plan/size.h"

#include "base/errors.h"
#include "base/sizes.h"
#include "export/formats.h"
#include "export/gguf/floats.h"
#include "export/gguf/projector.h"
#include "export/scheme.h"
#include "export/source.h"
#include "mix/llama_cpp_rules.h"
#include "mix/widths.h"
#include "model/gguf/model.h"
#include "plan/destination.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

/// Whether the format makes `matrix` have the grid of the one before it.
bool follows(const MatrixSpec& matrix, const MatrixSpec& before, Format format, bool is_portable) {
  // CUDA multiplies gate and up in one kernel only if they have one type.
  const bool is_fused = is_portable && matrix.gguf.name == replace_all(before.gguf.name, ".ffn_gate", ".ffn_up");
  if (traits_of(format).is_for_one_runtime)
    return matrix.gguf.name == before.gguf.name || (is_fused && traits_of(format).is_gguf);
  return !traits_of(format).mixes_widths || matrix.fused_set != matrix.id.index;
}

/// The scheme of each integer width at which `output` can hold the model.
std::map<int64_t, Scheme> integer_schemes(const Checkpoint& source, const GridOptions& grid, const Output& output) {
  std::map<int64_t, Scheme> schemes;
  if (!grid.traits().is_configurable()) return schemes;
  const std::vector<GridOptions> widths = candidate_grids(grid, source.config.embedding, {});
  for (const GridOptions& width : widths) {
    try {
      schemes.emplace(width.bits, choose_scheme(source, width, output));
    } catch (const InputError&) {
      if (schemes.empty() && &width == &widths.back()) throw;
    }
  }
  return schemes;
}

std::vector<MatrixGroup> matrix_groups(const Checkpoint& source, const Settings& settings, const Output& output) {
  const ModelConfig& config = source.config;
  const std::map<int64_t, Scheme> schemes = integer_schemes(source, settings.grid, output);
  // The layers that a pattern names, and embeddings of a stated type, keep what they would have without a size.
  const GridOptions unsized = choose_widths(config, settings.grid, settings.mix);
  check_format(source, unsized, output);
  const std::set<MatrixId> named = named_layers(config, settings.mix.patterns);

  std::vector<MatrixGroup> groups;
  MatrixGroup of_experts;  // compressed-tensors has one width for all.
  for (const MatrixSpec& matrix : quantized_layers(config, unsized)) {
    if (matrix.expert() && !traits_of(output.format).is_for_one_runtime) {
      of_experts.matrices.push_back(matrix);
      continue;
    }
    if (groups.empty() || !follows(matrix, groups.back().matrices.back(), output.format, settings.mix.portable))
      groups.emplace_back();
    groups.back().matrices.push_back(matrix);
  }
  if (!of_experts.matrices.empty()) groups.push_back(std::move(of_experts));
  for (const MatrixSpec& embedding : all_embeddings(config)) {
    if (unsized.quantizes(embedding.id)) groups.push_back({{embedding}, {}});
  }
  for (MatrixGroup& group : groups) {
    const MatrixSpec& first = group.matrices.front();
    const bool is_fixed = first.id.block == outside_blocks ? settings.mix.head || first.id == per_layer_embedding_id
                                                           : named.contains(first.id);
    for (const GridOptions& own :
         is_fixed ? std::vector{unsized.of(first.id)} : candidate_grids(settings.grid, first, settings.mix.types)) {
      if (own.traits().is_configurable() && !schemes.contains(own.bits)) continue;
      if (!is_fixed && settings.mix.avoids(own.type) && !own.copies(first)) continue;
      const Scheme scheme = own.traits().is_configurable() ? schemes.at(own.bits) : Scheme{output.format, own};
      MatrixGroup::Choice& choice = group.choices.emplace_back(MatrixGroup::Choice{own});
      for (const MatrixSpec& matrix : group.matrices) choice.bytes += layer_bytes(scheme, matrix);
    }
    std::ranges::stable_sort(group.choices, {}, &MatrixGroup::Choice::bytes);
  }
  return groups;
}

/// At most what the run's record, its trace and the model card take.
uint64_t record_bytes(const ModelConfig& config, const Settings& settings) {
  constexpr uint64_t record = 8'000, card = 8'000, figures = 20'000, point_of_history = 36, beside_layer_name = 120;
  uint64_t bytes = record + card + (settings.tune.rounding != Learned::none ? figures : 0);
  const int64_t runs = settings.tune.objective == Target::block ? config.block_count() : 1;
  if (settings.tune.runs()) bytes += point_of_history * std::min<int64_t>(runs * settings.tune.steps, 2048);
  for (const MatrixSpec& matrix : all_matrices(config)) bytes += matrix.name.size() + beside_layer_name;
  return bytes;
}

/// At most what a Hugging Face folder holds beside the tensors' values and the source's files: their header and the
/// configs.
uint64_t folder_extras(const Checkpoint& source) {
  constexpr uint64_t quantization_config = 3'000, beside_tensor_name = 100, parts_of_a_layer = 4;
  uint64_t bytes = json_document(*source.json).size() + quantization_config;
  // A config may name each layer once more.
  const auto add = [&](const std::string& name) { bytes += 2 * name.size() + beside_tensor_name; };
  for (const TensorSpec& tensor : float_tensors(source.config)) add(tensor.name);
  for (const auto& [name, stored] : source.passed_through) add(name);
  for (const MatrixSpec& matrix : all_matrices(source.config)) {
    for (uint64_t part = 0; part < parts_of_a_layer; ++part) add(matrix.name);
  }
  return bytes;
}

/// The size of llama.cpp's file, in which all but the matrices and embeddings takes `rest` as it does in vqround's.
uint64_t named_size(const Checkpoint& source, const NamedMix& mix, const GridOptions& grid, uint64_t rest) {
  std::vector<TensorSpec> floats = quantized_gates(source.config);
  for (const MatrixSpec& embedding : all_embeddings(source.config)) {
    if (!grid.quantizes(embedding.id)) floats.push_back(weight_tensor(embedding));
  }
  for (const TensorSpec& tensor : floats) {
    for (const GgufTensor& part : unquantized_gguf_tensors(source, tensor, grid)) rest -= part.bytes;
  }
  constexpr uint64_t other_metadata = 1'000;
  // Rotation unties the head, but llama.cpp's file is of the model as it came.
  const ModelConfig original = source.gguf ? source.gguf->config : parse_config(*source.json, "config.json");
  return rest + named_mix_bytes(original, mix) - other_metadata;
}

/// A draft head is not measured. It takes the widest usual type that the size's mean width allows.
GridType draft_type_for(const ModelConfig& config, const MixOptions& mix) {
  if (mix.named_size) return least_type(*mix.named_size);
  uint64_t weights = 0;
  for (const MatrixSpec& matrix : all_matrices(config)) weights += matrix.weights();
  for (const MatrixSpec& matrix : all_embeddings(config)) weights += matrix.weights();
  const auto bytes = [&](GridType type) { return weights / traits_of(type).block_size * traits_of(type).block_bytes; };
  std::vector<GridType> types;
  const MatrixSpec wide_rows = {.id = {}, .name = {}, .inputs = traits_of(GridType::q4_k).block_size};
  for (const GridOptions& own : candidate_grids({.type = GridType::q4_k}, wide_rows, mix.types))
    types.push_back(own.type);
  std::ranges::stable_sort(types, {}, bytes);
  const auto above = std::ranges::upper_bound(types, mix.size, {}, bytes);
  return above == types.begin() ? *above : *(above - 1);
}

/// The budget before it has its bytes, and what the rest of the output takes.
struct Outline {
  ByteBudget budget;
  GridOptions smallest;
  uint64_t rest = 0;      ///< Of the model's own files.
  uint64_t reserved = 0;  ///< That, with a margin and with the files beside them.
};

Outline outline_size(const Checkpoint& source, const Settings& settings, const Output& output) {
  if (!traits_of(output.format).is_packed || output.widen) {
    refuse("--size cannot change the size of {}: leave out one of the two",
           output.widen ? "what --widen writes" : "a dequantized model");
  }
  const MixOptions& mix = settings.mix;
  ByteBudget budget = {matrix_groups(source, settings, output), 0, float_layers(source.config, mix.patterns)};
  if (mix.all_parts) budget.draft_type = draft_type_for(source.config, mix);
  if (mix.named_size) budget.mix_name = mix.named_size->name;
  const GridOptions smallest = share_bytes(settings.grid, budget, cost_by_rules(source.config, {}));
  const uint64_t rest = output_size(source, smallest, output).bytes - budget.least_bytes();
  constexpr uint64_t gguf_alignment = 32;
  uint64_t reserved =
      rest + (traits_of(output.format).is_gguf ? gguf_alignment * budget.groups.size() : folder_extras(source));
  if (!mix.named_size && !is_single_file(output)) {
    reserved += record_bytes(source.config, settings) + carried_bytes(source, output.format);
    if (mix.all_parts) reserved += describe_projector(source).bytes();
  }
  return {budget, smallest, rest, reserved};
}

}  // namespace

uint64_t least_size(const Checkpoint& source, Settings settings, const Output& output) {
  settings.mix.size = 1;
  const Outline least = outline_size(source, settings, output);
  return least.reserved + least.budget.least_bytes();
}

ByteBudget byte_budget(const Checkpoint& source, const Settings& settings, const Output& output) {
  auto [budget, smallest, rest, reserved] = outline_size(source, settings, output);
  const MixOptions& mix = settings.mix;
  const uint64_t size = mix.named_size ? named_size(source, *mix.named_size, smallest, rest) : mix.size;
  if (size < reserved + budget.least_bytes()) {
    const std::string asked =
        mix.named_size ? strfmt("{}, which is {},", mix.named_size->name, human_bytes(size)) : human_bytes(size);
    const char* cause = !source.config.per_layer_embedding || smallest.quantizes(per_layer_embedding_id)
                            ? ""
                            : ", whose per-layer embedding stays float,";
    refuse("a size of {} cannot be met: the least for this model{} as {} is --size {}", asked, cause,
           traits_of(output.format).name, size_rounded_up(reserved + budget.least_bytes()));
  }
  budget.bytes = size - reserved;
  return budget;
}

}  // namespace vqround
