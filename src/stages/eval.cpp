#include "stages/eval.h"

#include "base/log.h"
#include "files/pages.h"
#include "model/load/tensors.h"
#include "model/nn/floats.h"

namespace vqround {
namespace {

std::shared_ptr<const Linear> measured_linear(const Rounded& layer, bool is_soft, SpillAllocator& allocator) {
  if (is_soft && layer.is_compact) return fixed_point_linear(compact_weights(layer));
  if (is_soft && layer.is_soft()) {
    const int bits = layer.fraction_bits();
    return fixed_point_linear(
        {allocator.hold(layer.position.clamp(0, layer.grid.top() << bits)), bits, layer.grid, {}, {}});
  }
  const auto bytes = static_cast<double>(layer.position.size(0) * layer.columns());
  if (!allocator.has_room_for(bytes)) return rounded_linear(layer);
  return quantized_linear({layer.grid, allocator.hold(harden(layer).codes)});
}

std::optional<StageEstimate> estimate_eval(const RunOutline& run) {
  const Hardware& hardware = run.hardware;
  const bool checks = checks_result(run.settings);
  if (!hardware.measures && !checks) return {};
  Settings scoring = run.settings;
  if (hardware.eval_seqlen > (checks ? scoring.calibration.seqlen : 0))
    scoring.calibration.seqlen = hardware.eval_seqlen;
  const Buffers b = run.buffers_for(scoring);
  const double windows = hardware.measures ? b.batch_windows : std::min<double>(b.batch_windows, checked_windows);
  const double models = hardware.compares || checks ? 2 : 1;
  // Short windows share one product with the head. That and a softmax hold about four arrays of the logits' size.
  const double logits =
      4 * fp32 * std::min<double>(logit_rows, windows * scoring.calibration.seqlen) * run.config.vocabulary;
  const double rounded_block = sizeof(int16_t) * b.block_weights + b.block_grids() + b.block_vectors;
  // The models run one after the other. Comparing their logits takes as many arrays again as scoring one's.
  const double passing = b.blocks_in_transit * rounded_block;
  const double at_work = std::max(b.batch_forward(windows), models * logits + b.head_tile) +
                         (models + 1) * windows * b.window_state + b.twin / 2;
  return StageEstimate{.memory = {.host = b.pinned,
                                  .device = (b.on_gpu ? models : 1) * b.outer_weights + passing +
                                            std::max(at_work, hardware.keeps_soft ? b.storing(true) : 0),
                                  .per_block = rounded_block + (models - 1) * b.float_block,
                                  .passing = passing}};
}

}  // namespace

extern const StageKind eval_stage = {"eval", 12, "", estimate_eval};

std::vector<EvalResult> score_model(const std::vector<Tensor>& texts, const FloatModel& source,
                                    const RoundedModel& rounded, Measured what, const Context& context,
                                    const Checkpoint* original) {
  const StageMemoryPlan memory = context.memory.of(eval_stage.name);
  Decoder model = with_embeddings(source.decoder, rounded.embeddings);
  SpillAllocator allocator(context.device(), memory.spare, context.store);
  Tensors floats;
  for (Block& block : model.blocks) {
    RoundedBlock own = rounded.block(block.index);
    floats.merge(own.floats);
    own.floats.clear();
    block = with_rounding(
        block, own, [&](const Rounded& layer) { return measured_linear(layer, what == Measured::soft, allocator); });
    release_pages();
  }
  model = with_floats(model, floats).to(context.device(), memory.blocks);
  const auto reference =
      what == Measured::hard_with_kl
          ? std::make_unique<Decoder>(
                (original != nullptr ? load_decoder(*original) : source.decoder).to(context.device(), memory.blocks))
          : nullptr;
  std::vector<EvalResult> scores;
  scores.reserve(texts.size());
  for (const Tensor& windows : texts) scores.push_back(score_windows(model, reference.get(), windows));
  return scores;
}

void warn_if_tuning_harmed(const FloatModel& source, const TokenBatch& windows, const RoundedModel& start,
                           const RoundedModel& tuned, const Context& context) {
  // The KL of two good roundings of one model differs by less than this on so few windows.
  constexpr double far_worse = 1.5;
  const auto kl_of = [&](const RoundedModel& rounded) {
    return score_model({windows.tokens.slice(0, 0, checked_windows)}, source, rounded, Measured::hard_with_kl, context)
        .front()
        .kl.value_or(0);
  };
  const double before = kl_of(start), after = kl_of(tuned);
  if (after <= far_worse * before + 1e-6) return;
  warn(
      "the result is far worse than the initial rounding (KL {:.4g}, against {:.4g}): raise -k or --steps, lower -d, "
      "or use --preset default",
      after, before);
}

}  // namespace vqround
