#include "estimate/mixer_buffers.h"

#include "calibration/split.h"
#include "estimate/buffers.h"
#include "grid/rounded.h"
#include "model/nn/delta_rule.h"
#include "model/nn/mixers.h"
#include "solver/experts.h"
#include "statistics/routed_tokens.h"

namespace vqround {
namespace {

/// The mask of the chosen tokens in its several forms, and the scores of the queries that the indexer takes at a time.
TokenBytes selection_bytes(const std::optional<SelectionSpec>& selection, int64_t length) {
  if (!selection || length / selection->group_size <= selection->budget) return {};
  const double groups = ceil_div(length, selection->group_size), share = std::min(1.0, 1.0 * scored_queries / length);
  const IndexerSpec indexer = selection->indexer.value_or(IndexerSpec());
  const double scores = fp32 * indexer.heads * (groups * share + 2 * indexer.head_size);
  const double choosing = std::max(scores, (3 + fp32) * length) + 16.0 * selection->budget;
  return {.forward = choosing, .graph = fp32 * length, .gradients = choosing / 2};
}

}  // namespace

TokenBytes expert_bytes(const BlockSpec& block, const ExpertsSpec& experts, int64_t state_width, bool tunes_scales) {
  const MatrixSpec& down = block.matrices[experts.routed.front().down];
  const double state = fp32 * state_width;
  const double hidden = fp32 * down.outputs;
  const double copies = experts.chosen * hidden;
  const double mixed =
      fp32 * (experts.chosen * down.inputs + (experts.shared ? block.matrices[experts.shared->down].inputs : 0));
  const double scores = fp32 * std::ssize(experts.routed);
  // Clamping keeps its inputs beside its results.
  const double bounded = experts.bounds.limit > 0 ? 2 * mixed : 0, biases = down.has_bias ? copies : 0;
  return {.forward = 2 * state + 3 * hidden + 5 * copies + 2 * scores + 4 * mixed + bounded,
          .graph = state + (experts.own_norms ? 9 : 2) * hidden + (tunes_scales ? 2 : 1) * copies + scores + 5 * mixed +
                   bounded + biases,
          .gradients = 2 * state + 3 * copies + 2 * mixed};
}

TokenBytes mixer_bytes(const DeltaNetSpec& net) {
  const double signals = fp32 * net.signals.size;
  const double keys = fp32 * net.value_heads * net.key_size;
  const double values = fp32 * net.gate.size;
  const double within_chunk = fp32 * net.value_heads * delta_chunk;
  const double states = keys * net.value_size / delta_chunk;
  const double gates_and_norms = 12 * fp32 * net.value_heads;
  return {.forward = 2 * signals + 4 * keys + 4 * values + 5 * within_chunk,
          .graph = 2 * signals + 2 * keys + 7 * values + 8 * within_chunk + states + gates_and_norms,
          .gradients = 3 * signals + 2 * keys + 4 * within_chunk};
}

TokenBytes mixer_bytes(const ChannelDeltaNetSpec& net) {
  const double channels = fp32 * net.heads * net.head_size, within_chunk = fp32 * net.heads * channel_delta_chunk;
  const double states = channels * net.head_size / channel_delta_chunk;
  return {.forward = 21 * channels + 6 * within_chunk,
          .graph = 24 * channels + 5 * within_chunk + states,
          .gradients = 12 * channels + 4 * within_chunk};
}

TokenBytes mixer_bytes(const MambaSpec& mamba) {
  const double signals = fp32 * mamba.signals.size, values = fp32 * mamba.gate.size;
  const double keys = fp32 * mamba.heads * mamba.key_size, within_chunk = fp32 * mamba.heads * delta_chunk;
  const double states = values * mamba.key_size / delta_chunk;
  return {.forward = 3 * signals + keys + 4 * values + 4 * within_chunk + 3 * states,
          .graph = 2 * signals + 2 * keys + 8 * values + 5 * within_chunk + 2 * states,
          .gradients = 2 * signals + keys + 2 * within_chunk + 2 * states};
}

TokenBytes mixer_bytes(const LatentAttentionSpec& attention, int64_t length, double narrowing) {
  const int64_t key_size = attention.plain_size + attention.rotated_size;
  const double heads = fp32 * attention.heads * std::max(key_size, attention.value_size);
  TokenBytes bytes = {.forward = 5.5 * heads,
                      .graph = (narrowing < 1 ? 4 * narrowing : 3) * heads + 2 * fp32 * attention.latent.size,
                      .gradients = 3 * heads};
  return bytes += selection_bytes(attention.selection, length);
}

TokenBytes mixer_bytes(const CompressedAttentionSpec& attention, int64_t length, double narrowing) {
  const double heads = fp32 * attention.heads * (attention.head_size + 8);
  const double queries = std::min(length, queries_at_once(attention.window, 0));
  const double keys = std::min<double>(length, attention.window + queries) +
                      (attention.groups ? ceil_div(length, attention.groups->size) : 0);
  // On a GPU each head has a copy of the keys, and one of the values, for each run of queries.
  const double copies = 2 * heads * keys / queries;
  // The indexer is done before attention starts.
  const double attending = 3 * heads + (copies + fp32 * keys) * queries / length;
  return {.forward = std::max(attending, heads + selection_bytes(attention.selection, length).forward),
          .graph = heads + narrowing * (2 * heads + copies + fp32 * keys) + fp32 * 6 * attention.head_size,
          .gradients = 2 * heads + copies * queries / length};
}

TokenBytes unusual_attention_bytes(const AttentionSpec& attention, int64_t length) {
  TokenBytes bytes = selection_bytes(attention.selection, length);
  if (attention.sinks) {
    const double padded = fp32 * attention.heads * (attention.head_size + 8);
    bytes += {.forward = 2 * padded, .graph = padded, .gradients = padded};
  }
  if (attention.score_cap > 0) {
    const double queries = std::min(length, queries_at_once(attention.window, attention.score_cap));
    const double scores = fp32 * attention.heads * length;
    bytes += {.forward = 3 * scores * queries / length,
              .graph = scores * (1 + queries / length),
              .gradients = 2 * scores * queries / length};
  }
  return bytes;
}

TokenBytes ngram_bytes(const ModelConfig& config) {
  const double streams = fp32 * config.streams_width();
  return {.forward = 9 * streams, .graph = 6 * streams, .gradients = 6 * streams};
}

TokenBytes join_bytes(const ModelConfig& config, const JoinSpec& join) {
  const double streams = fp32 * config.streams_width();
  const auto* sinkhorn = std::get_if<SinkhornJoin>(&join);
  if (sinkhorn == nullptr) return {.forward = 2 * streams, .graph = 2 * streams, .gradients = 3 * streams};
  const double iterations = 2 * fp32 * sinkhorn->iterations * config.streams * (config.streams + 1);
  return {.forward = streams, .graph = iterations, .gradients = 2 * streams};
}

double expert_sum_bytes(const BlockSpec& block, const ExpertsSpec& experts) {
  const MatrixSpec& down = block.matrices[experts.routed.front().down];
  const int64_t hidden = down.outputs;
  const int64_t held = std::min(std::ssize(experts.routed), experts_at_once(hidden, down.inputs));
  const int64_t sample_and_its_values = sampled_tokens(down.inputs) * (hidden + 4 * down.inputs);
  return fp32 * (held * expert_sum_values(hidden, down.inputs) + 2 * hidden * hidden + sample_and_its_values);
}

double expert_batch_bytes(const BlockSpec& block, int64_t streams_width, const Settings& settings, bool on_gpu) {
  const ExpertsSpec& experts = *block.experts();
  const MatrixSpec& down = block.matrices[experts.routed.front().down];
  const int64_t hidden = down.outputs, widest = std::max(hidden, down.inputs);
  const int64_t held = std::min(std::ssize(experts.routed), experts_at_once(hidden, down.inputs));
  const int64_t tokens = split_windows(settings).init.size() * settings.calibration.seqlen;
  const int64_t visits =
      std::min(gathered_visits(hidden) * 5 / 4,
               std::max(tokens * experts.chosen, held * std::min(tokens, sampled_tokens(down.inputs))));
  // A visit is gathered with all streams of both models, from which its input is then read.
  const int64_t reading = streams_width > hidden ? 7 * streams_width : 0;
  const double gathering =
      fp32 * visits * std::max(reading + hidden, on_gpu ? 10 * hidden + 4 * down.inputs : 6 * hidden + 3 * down.inputs);
  if (!on_gpu) return gathering;
  const double rows =
      fp32 * hidden * std::min(held * 2 * down.inputs, std::max(chunk_rows(hidden, at::kCUDA), 2 * down.inputs));
  const double hessians = fp32 * held * widest * widest;
  return std::max({gathering, 4 * hessians, 3 * hessians + rounding_bytes(rows, 0, true)});
}

}  // namespace vqround
