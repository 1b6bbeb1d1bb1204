#include "plan/grid_type.h"

#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "base/log.h"
#include "export/scheme.h"
#include "grid/rounded.h"
#include "mix/widths.h"
#include "model/spec/layout.h"
#include "plan/locate.h"
#include "recipe/recipe_json.h"
#include "recipe/settings.h"
#include "transform/rotation.h"
#include "weights/gguf_folder.h"

namespace vqround {

namespace {

void settle_head(Recipe& recipe, Format format) {
  const Settings settings = recipe.settings();
  if (settings.mix.head && !traits_of(format).quantizes_embeddings) {
    refuse("{} keeps the head and the embedding float: leave out grid.head, or use --format gguf",
           traits_of(format).name);
  }
  if (!settings.mix.is_head_open) return;
  if (settings.grid.traits().is_affine()) return;
  if (!traits_of(format).is_gguf || !settings.grid.traits().is_ggml()) return recipe.set("grid.head", "float");
  // Nearest rounding needs more bits than the solver, and has nothing to choose a type by.
  if (!settings.mix.has_size() && !settings.init.compensate) {
    recipe.set("grid.head", settings.grid.type == GridType::q8_0 ? "Q8_0" : "Q6_K");
  }
}

/// Only a size has a use for the lattices' costs.
void settle_mix_types(Recipe& recipe) {
  const Settings settings = recipe.settings();
  if (settings.mix.types == all_mix_types() && (!settings.mix.has_size() || !settings.grid.traits().is_ggml()))
    recipe.set("grid.types", "scalar");
}

/// About how many bits a weight of the blocks will take, on one of llama.cpp's types or a mix of them.
double usual_bits(const Settings& settings, const ModelConfig& config) {
  const GridTraits& traits =
      settings.mix.named_size ? traits_of(settings.mix.named_size->base) : settings.grid.traits();
  double weights = 0, bits = 0;
  for (const std::vector<MatrixSpec>& some : {all_matrices(config), all_embeddings(config)}) {
    for (const MatrixSpec& matrix : some) {
      weights += static_cast<double>(matrix.weights());
      bits += 8.0 * static_cast<double>(
                        matrix_bytes(type_for_row(traits.type, matrix.inputs), matrix.outputs, matrix.inputs));
    }
  }
  return (settings.mix.size > 0 ? 8 * static_cast<double>(settings.mix.size) : bits) / weights;
}

/// Each bit halves the errors that scales and gains can make up for, and so their rate. From 4 bits on they gain too
/// little for the gradient of every weight, which they need.
void settle_rates(Recipe& recipe, const ModelConfig& config) {
  const Settings settings = recipe.settings();
  if (!settings.tune.ggml_scales || !settings.grid.traits().is_ggml()) return;
  const double bits = usual_bits(settings, config);
  if (bits >= 4 && !settings.grid.traits().is_lattice()) return;
  const std::string rate = strfmt("{:.2g}", 0.05 * std::exp2(2 - std::max(bits, 2.0)));
  const TuneOptions of_preset = preset_settings(settings.preset).tune;
  if (settings.tune.scale_rate == of_preset.scale_rate) recipe.set("tune.scale_rate", rate);
  if (settings.tune.gain_rate == of_preset.gain_rate) recipe.set("tune.gain_rate", rate);
}

}  // namespace

QuantizeRequest settle_grid_type(QuantizeRequest request) {
  Output& output = request.output;
  if (request.fit > 0) {
    if (!traits_of(output.format).is_gguf && output.format != Output().format)
      refuse("--fit counts the memory of llama.cpp, so it writes GGUF: leave out --format, or use --size");
    output.format = Format::gguf;
    request.recipe.set("grid.size", std::to_string(request.fit));  // settle_fit() takes off what else needs memory.
  }
  if (is_gguf_model(request.model)) {
    if (!traits_of(output.format).is_gguf && output.format != Output().format)
      refuse("{} has no config.json, so only --format gguf can be made of it", quote(request.model));
    output.format = Format::gguf;
  }
  if (const Settings asked = request.recipe.settings(); asked.is_type_open) {
    const bool needs_integers =
        asked.grid.group_size > 0 || asked.grid.symmetric || asked.clipping.epochs > 0 || output.widen;
    const std::optional<NamedMix>& mix = asked.mix.named_size;
    GridType type = output.format == Format::mlx ? GridType::affine : GridType::integer;
    if ((traits_of(output.format).is_gguf || mix) && !needs_integers) type = mix ? mix->base : k_type(asked.grid.bits);
    request.recipe.set("grid.type", traits_of(type).name);
  }
  if (output.format == Output().format) output.format = native_format(request.recipe.settings().grid.type);
  settle_head(request.recipe, output.format);
  settle_mix_types(request.recipe);
  return request;
}

void settle_tuning(QuantizeRequest& request, const ModelConfig& config) {
  if (!request.recipe.settings().tune.runs()) return;
  settle_rates(request.recipe, config);
  const Settings settings = request.recipe.settings();
  if (settings.mix.has_size()) return;
  const GridOptions grid = choose_widths(config, settings.grid, settings.mix);
  const auto is_soft = [&](const MatrixSpec& layer) {
    return !grid.copies(layer) &&
           has_soft_rounding(grid.of(layer.id).traits(), grid.of(layer.id).bits, settings.init.compact);
  };
  if (std::ranges::any_of(quantized_layers(config, grid), is_soft)) return;
  if (!grid.traits().is_lattice()) {
    note("8-bit weights gain nothing from tuning, so it is left out; --set init.compact=false tunes them");
  } else if (settings.tune.scale_rate > 0 || settings.tune.gain_rate > 0) {
    return request.recipe.set("tune.rounding", "fixed");
  } else {
    note("{} has no rounding to learn, so tuning is left out; --set tune.ggml_scales=true tunes its scales",
         grid.label());
  }
  request.recipe.set("tune.rounding", "none");
}

void settle_rotation(QuantizeRequest& request, const ModelConfig& config) {
  const Settings settings = request.recipe.settings();
  if (settings.transform.rotate.has_value()) return;
  const GridOptions& grid = settings.grid;
  const bool pays = grid.traits().is_configurable() && grid.group_size == 0 && grid.bits <= 4 &&
                    !has_layer_norms(config) && !has_experts(config);
  // A layer that is to stay float should also stay as it is.
  const bool keeps_floats =
      std::ranges::count(settings.mix.patterns, LayerPattern::float_bits, &LayerPattern::bits) > 0;
  const bool rotates = pays && !keeps_floats && rotation_remark(config).empty() && !is_gguf_model(request.model);
  request.recipe.set("transform.rotate", rotates ? "true" : "false");
}

void settle_for_model(QuantizeRequest& request, const Checkpoint& model) {
  const ModelConfig& config = model.config;
  const bool takes_draft =
      config.draft_head && !(config.gguf.has_draft_file && has_gguf_extension(request.output.path));
  if (!traits_of(request.output.format).is_gguf || model.gguf ||
      !(takes_draft || model.json->contains("vision_config")))
    request.recipe.set("grid.all_parts", "false");
  const GridOptions grid = request.recipe.settings().grid;
  if (!grid.traits().is_affine() || grid.group_size > 0) return;
  const auto takes_64 = [](const MatrixSpec& matrix) { return matrix.inputs % 64 == 0; };
  request.recipe.set("grid.group_size", std::ranges::all_of(all_matrices(config), takes_64) ? "64" : "32");
}

void settle_for_experts(QuantizeRequest& request, const ModelConfig& config) {
  const Settings asked = request.recipe.settings();
  if (!traits_of(request.output.format).has_one_expert_grid || !asked.grid.traits().is_configurable() ||
      !has_experts(config))
    return;
  if (asked.mix.extra_bits > 0) {
    refuse(
        "compressed-tensors loads with one width for all experts: give a whole number as --bits, or use --size or "
        "--format gguf");
  }
  if (asked.grid.symmetric || (request.output.widen && asked.grid.bits < 4)) return;
  note("the grid is symmetric, as with --sym, because compressed-tensors loads experts on no other");
  request.recipe.set("grid.symmetric", "true");
}

void remark_on_fallbacks(const ModelConfig& config, const GridOptions& grid) {
  const GridTraits& asked = traits_of(grid.type);
  const std::vector<MatrixSpec> matrices = all_matrices(config);
  const auto count = std::ranges::count_if(matrices, [&](const MatrixSpec& matrix) {
    return asked.fallback == grid.of(matrix.id).type && matrix.inputs % asked.block_size != 0;
  });
  if (count == 0) return;
  note(
      "{} of {} matrices have rows that are no multiple of {} weights, so they take {} in place of {}, as in llama.cpp",
      count, matrices.size(), asked.block_size, traits_of(asked.fallback.value_or(grid.type)).name, asked.name);
}

}  // namespace vqround
