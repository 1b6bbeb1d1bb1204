#include "eval/perplexity.h"
#include "files/pages.h"
#include "model/floats.h"
#include "pipeline/stages/stages.h"

namespace vqround {
namespace {

std::shared_ptr<const Linear> measured_linear(const Rounded& layer, bool is_soft, SpillAllocator& allocator) {
  const int bits = layer.fraction_bits();
  if (bits == 0) return quantized_linear(harden(layer));  // Stays in its mapped file.
  if (!is_soft) return quantized_linear({layer.grid, allocator.hold(harden(layer).codes)});
  return fixed_point_linear(layer.grid, allocator.hold(layer.position.clamp(0, layer.grid.top() << bits)), bits);
}

}  // namespace

std::vector<EvalResult> measure(const Job& job, const FloatModel& source, const RoundedModel& rounded, bool is_soft,
                                const Context& context) {
  Decoder model = with_tables(source.decoder, rounded.tables);
  SpillAllocator allocator = context.allocator(Phase::measure);
  Tensors floats;
  for (int64_t index = 0; index < rounded.config().block_count(); ++index) {
    RoundedBlock block = rounded.block(index);
    for (const auto& [id, layer] : block.layers) model[id].weight = measured_linear(layer, is_soft, allocator);
    floats.merge(block.floats);
    release_pages();
  }
  model = with_floats(model, floats).to(context.device(), context.memory.fitting_blocks(Phase::measure));

  std::vector<EvalResult> results;
  for (size_t i = 0; i < job.request.eval.size(); ++i) {
    const Tensor& windows = job.eval_windows[i];
    results.push_back({job.request.eval[i],
                       score_windows(model, nullptr, windows).perplexity,
                       windows.numel(),
                       windows.size(1),
                       {},
                       {}});
  }
  return results;
}

}  // namespace vqround
