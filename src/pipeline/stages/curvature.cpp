#include "pipeline/stages/stages.h"
#include "tune/trainer.h"

namespace vqround {

Curvature find_curvature(const FloatModel& model, const TokenBatch& windows, const Settings& settings,
                         const Context& context) {
  const TokenBatch some = windows_in(windows, split_windows(settings).curvature);
  if (some.size() == 0) return {};
  return {context.stored(context.folders.curvature, "curvature", [&] {
    const int64_t fitting = context.memory.fitting_blocks(Phase::sensitivity);
    const GaugedPasses passes = {some, fitting, static_cast<uint64_t>(settings.seed), context.processes};
    return lazily(measure_curvature(model.decoder.to(context.device(), fitting), passes).tensors);
  })};
}

OutputHessians find_output_hessians(const FloatModel& model, const TokenBatch& windows, const Settings& settings,
                                    const Context& context) {
  const TokenBatch some = windows_in(windows, split_windows(settings).gradients);
  if (some.size() == 0) return {};
  return {context.stored(context.folders.gradients, "output-hessians", [&] {
    const int64_t fitting = context.memory.fitting_blocks(Phase::gradients);
    const GaugedPasses passes = {some, fitting, static_cast<uint64_t>(settings.seed), context.processes,
                                 calibration_product_type(settings.tune.precision, context.device())};
    SpillAllocator allocator = context.allocator(Phase::gradients);
    return measure_output_hessians(model.decoder.to(context.device(), fitting), passes, allocator);
  })};
}

}  // namespace vqround
