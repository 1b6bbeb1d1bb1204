#include "model/spec/mixer_spec.h"

#include "base/overloaded.h"

namespace vqround {
namespace {

/// `traits` with what a pool of vectors of `width` reads and remembers.
MixerTraits with_pool(MixerTraits traits, const PoolSpec& pool, int64_t width) {
  traits.float_readers.push_back(pool.projection);
  if (pool.gate) traits.float_readers.push_back(*pool.gate);
  traits.cached_values += width * (pool.gate ? 2 : 1) * (pool.overlaps ? 2 : 1);
  return traits;
}

MixerTraits with_selection(MixerTraits traits, const std::optional<SelectionSpec>& selection) {
  if (!selection) return traits;
  traits.maskable_tokens = std::min(traits.maskable_tokens, selection->budget * selection->group_size);
  const std::optional<IndexerSpec>& indexer = selection->indexer;
  if (!indexer) return traits;
  if (indexer->head_weights) traits.float_readers.push_back(*indexer->head_weights);
  return with_pool(std::move(traits), indexer->keys, indexer->head_size);
}

MixerTraits recurrence(int64_t state_values, std::vector<int64_t> float_readers = {}) {
  return {.state_values = state_values,
          .float_readers = std::move(float_readers),
          .maskable_tokens = 0,
          .is_recurrent = true};
}

}  // namespace

MixerTraits traits_of(const MixerSpec& mixer) {
  const Overloaded cases = {
      [](const AttentionSpec& attention) {
        const bool serves_only_the_writer = !attention.shared && attention.value != attention.key;
        return with_selection(
            {.linear_outputs = serves_only_the_writer && !attention.value_norm ? attention.value : std::nullopt,
             .cached_values = 2 * attention.kv_heads * attention.head_size},
            attention.selection);
      },
      [](const LatentAttentionSpec& attention) {
        const int64_t of_head = attention.plain_size + attention.rotated_size + attention.value_size;
        return with_selection({.cached_values = attention.heads * of_head}, attention.selection);
      },
      [](const CompressedAttentionSpec& attention) {
        const MixerTraits own = {.cached_values = attention.head_size, .maskable_tokens = 0};
        return with_selection(attention.groups ? with_pool(own, *attention.groups, attention.head_size) : own,
                              attention.selection);
      },
      [](const MlpSpec& mlp) -> MixerTraits {
        const bool is_linear = mlp.gate ? mlp.bounds.limit == 0 : mlp.activation == Activation::relu;
        return {.linear_outputs = is_linear ? std::optional(mlp.up) : std::nullopt};
      },
      [](const TokenGateSpec& /*gate*/) -> MixerTraits { return {}; },
      [](const DeltaNetSpec& net) {
        return recurrence(net.value_heads * net.key_size * net.value_size + (net.taps - 1) * net.signals.size,
                          {net.strength, net.step});
      },
      [](const ChannelDeltaNetSpec& net) {
        return recurrence(net.heads * net.head_size * (net.head_size + 3 * (net.taps - 1)),
                          {net.strength, net.step_down, net.gate_down});
      },
      [](const MambaSpec& mamba) {
        return recurrence(mamba.gate.size * mamba.key_size + (mamba.taps - 1) * mamba.signals.size);
      },
      [](const NgramSpec& ngrams) { return recurrence(ngrams.length); },
      [](const ExpertsSpec& experts) {
        MixerTraits traits = {.float_readers = {experts.router}};
        if (experts.shared_gate) traits.float_readers.push_back(*experts.shared_gate);
        if (experts.latent) traits.float_readers.push_back(experts.latent->down);
        return traits;
      }};
  return std::visit(cases, mixer);
}

}  // namespace vqround
