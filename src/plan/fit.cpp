#include "plan/fit.h"

#include <nlohmann/json.hpp>
#include <numeric>

#include "base/errors.h"
#include "base/log.h"
#include "base/sizes.h"
#include "export/gguf/projector.h"
#include "plan/destination.h"
#include "plan/size.h"

namespace vqround {
namespace {

constexpr int64_t batch_tokens = 512, cell_multiple = 256;
constexpr int64_t half_bytes = 2, float_size = 4;

int64_t cells_for(int64_t tokens) { return ceil_div(tokens, cell_multiple) * cell_multiple; }

bool gets_projector(const Settings& settings, const Output& output) {
  return settings.mix.all_parts && traits_of(output.format).is_gguf && !is_single_file(output);
}

/// How many tokens attention with a `window` keeps. llama.cpp heeds that only in some architectures.
int64_t kept_tokens(const ModelConfig& config, int64_t window, int64_t context) {
  const std::string& name = config.gguf.architecture;
  const bool slides =
      window > 0 && (name.starts_with("gemma") || name == "olmo2" || name == "gpt-oss" || name == "deepseek4");
  return cells_for(slides ? std::min(context, window + batch_tokens) : context);
}

/// The keys of an indexer, each with its gate.
int64_t indexer_values(const std::optional<SelectionSpec>& selection) {
  return selection && selection->indexer ? selection->indexer->head_size * (selection->group_size > 1 ? 3 : 1) : 0;
}

/// The values that a mixer keeps of all tokens.
int64_t cached_values(const ModelConfig& config, const MixerSpec& mixer, int64_t context) {
  const int64_t all = cells_for(context);
  if (const auto* own = std::get_if<AttentionSpec>(&mixer); own != nullptr && own->key)
    return 2 * own->kv_heads * own->head_size * kept_tokens(config, own->window, context) +
           indexer_values(own->selection) * all;
  if (const auto* own = std::get_if<LatentAttentionSpec>(&mixer))
    return (own->latent.size + own->rotated_size + indexer_values(own->selection)) * all;
  const auto* own = std::get_if<CompressedAttentionSpec>(&mixer);
  if (own == nullptr) return 0;
  const int64_t groups = own->groups ? cells_for(ceil_div(context, own->groups->size)) : 0;
  // A group that is not yet complete is kept token by token, with its gates, in fp32.
  const int64_t pending = own->groups ? 4 * own->groups->size * (own->groups->overlaps ? 4 : 1) : 0;
  const int64_t of_indexer = own->selection && own->selection->indexer ? own->selection->indexer->head_size : 0;
  return own->head_size * kept_tokens(config, own->window, context) +
         (own->head_size + of_indexer) * (groups + pending);
}

/// The keys and values, and the states of recurrences.
int64_t cache_bytes(const ModelConfig& config, int64_t context) {
  int64_t bytes = 0;
  for (const BlockSpec& block : config.blocks) {
    for (const BranchSpec& branch : block.branches) {
      bytes +=
          float_size * traits_of(branch.mixer).state_values + half_bytes * cached_values(config, branch.mixer, context);
    }
  }
  return bytes;
}

/// The values of one token that are alive at once within a block.
int64_t widest_activations(const ModelConfig& config) {
  int64_t most = 0;
  for (const BlockSpec& block : config.blocks) {
    for (const BranchSpec& branch : block.branches) {
      int64_t values = 0;
      for (const int64_t reader : branch.readers) values += 2 * block.matrices[reader].outputs;
      if (const ExpertsSpec* experts = branch.experts())
        values = experts->chosen * (3 * block.matrices[experts->routed.front().up].outputs + 2 * config.hidden);
      if (const auto* latent = std::get_if<LatentAttentionSpec>(&branch.mixer))
        values += 3 * latent->heads * (latent->latent.size + latent->rotated_size);
      if (const auto* compressed = std::get_if<CompressedAttentionSpec>(&branch.mixer))
        values += 3 * compressed->heads * compressed->head_size;
      if (branch.join) values += 3 * config.streams_width();
      most = std::max(most, traits_of(branch.mixer).is_recurrent ? 3 * values : values);
    }
  }
  return most;
}

/// A batch's logits, or else its masks and a block's activations, whichever is larger; and the logits that are kept.
int64_t compute_bytes(const ModelConfig& config, int64_t context) {
  std::set<int64_t> masks;
  for (const BlockSpec& block : config.blocks) {
    if (const auto* attention = block.find<AttentionSpec>())
      masks.insert(kept_tokens(config, attention->window, context));
    if (block.find<LatentAttentionSpec>() != nullptr) masks.insert(cells_for(context));
  }
  // A mask is made in fp32, and then kept in fp16. With embeddings for each block, the first stays to the end.
  const int64_t cells = std::reduce(masks.begin(), masks.end());
  const int64_t in_block = half_bytes * cells + float_size * std::max(cells, widest_activations(config));
  const int64_t logits = float_size * config.vocabulary,
                at_end = logits + (config.blocks.front().token_gate() != nullptr ? float_size * cells : 0);
  return std::min(context, batch_tokens) * (std::max(at_end, in_block) + float_size * 8 * config.hidden) + logits;
}

/// A vision tower's activations for its largest picture.
int64_t tower_bytes(const Checkpoint& source) {
  if (!source.json->contains("vision_config")) return 0;
  // Gemma 3 has 4,096 patches. The other towers take pictures of any size, and this allows for three times as many.
  const int64_t patches = source.config.family == "gemma3" ? 4096 : 12'288;
  const JsonFields vision =
      JsonFields(*source.json, "config.json", "use the one that came with the weights").within("vision_config");
  return float_size * patches * (5 * vision.size("hidden_size", 1152) + 2 * vision.size("intermediate_size", 4304));
}

uint64_t beside_the_files(const QuantizeRequest& request, const Checkpoint& source, int64_t context) {
  context = std::min(context, source.config.positions);
  const bool sees = gets_projector(request.recipe.settings(), request.output);
  // How llama.cpp packs its buffers differs between backends and contexts, and may leave a gap as large as a mask.
  constexpr double spare_bytes_a_weight = 0.01;
  int64_t weights = 0;
  for (const BlockSpec& block : source.config.blocks) weights += block.weights();
  return cache_bytes(source.config, context) + compute_bytes(source.config, context) +
         (sees ? tower_bytes(source) : 0) + std::llround(spare_bytes_a_weight * static_cast<double>(weights));
}

}  // namespace

uint64_t whole_size(const OutputSize& size, const Checkpoint& source, const Settings& settings, const Output& output) {
  return size.bytes + (gets_projector(settings, output) ? describe_projector(source).bytes() : 0);
}

uint64_t runtime_memory(const QuantizeRequest& request, const Checkpoint& source, uint64_t file_bytes) {
  return traits_of(request.output.format).is_gguf ? file_bytes + beside_the_files(request, source, request.context) : 0;
}

void settle_fit(QuantizeRequest& request, const Checkpoint& source) {
  const uint64_t least = least_size(source, request.recipe.settings(), request.output);
  const auto needed = [&](int64_t context) { return least + beside_the_files(request, source, context); };
  if (needed(request.context) > request.fit) {
    int64_t context = std::min(request.context, source.config.positions) / cell_multiple * cell_multiple;
    while (context > 0 && needed(context) > request.fit) context -= cell_multiple;
    refuse("no file of this model runs in {} with {} tokens of context: the least is --fit {}{}",
           human_bytes(request.fit), request.context, size_rounded_up(needed(request.context)),
           context > 0 ? strfmt(", or --context {}", context) : "");
  }
  const uint64_t beside = beside_the_files(request, source, request.context);
  note("llama.cpp needs {} beside the files with -c {} -np 1, which leaves them {}", human_bytes(beside),
       std::min(request.context, source.config.positions), human_bytes(request.fit - beside));
  request.recipe.set("grid.size", std::to_string(request.fit - beside));
}

}  // namespace vqround
