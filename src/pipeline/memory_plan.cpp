#include "pipeline/memory_plan.h"

#include <algorithm>

namespace vqround {

MemoryPlan::MemoryPlan(const Checkpoint& checkpoint, const Settings& settings, const Site& site)
    : site_(site), blocks_(checkpoint.config.blocks), demands_(run_demands(checkpoint, settings, site)) {}

Memory MemoryPlan::fixed(const Demand& demand) const {
  constexpr double gpu_context = 0.8e9;
  return site_.on_gpu ? Memory{demands_.base + demand.host, gpu_context + demand.device}
                      : Memory{demands_.base + demand.host + demand.device, 0};
}

Spare MemoryPlan::spare(Phase phase) const {
  // The estimates are not exact, and allocators waste a little.
  constexpr double safety = 0.92;
  const Memory taken = fixed(demands_.phases.contains(phase) ? demands_.phases.at(phase) : Demand());
  const double host = std::max(0.0, safety * site_.limit.host - taken.host);
  return site_.on_gpu ? Spare{std::max(0.0, safety * site_.limit.device - taken.device), host} : Spare{host, 0};
}

int64_t MemoryPlan::fitting_blocks(Phase phase) const {
  const Demand& demand = demands_.phases.at(phase);
  const double left = std::max(0.0, spare(phase).near - demand.spillable);
  return demand.per_block > 0 ? static_cast<int64_t>(std::min<double>(blocks_, left / demand.per_block)) : 0;
}

Memory MemoryPlan::peak() const {
  Memory most;
  for (const auto& [phase, demand] : demands_.phases) {
    Memory held = fixed(demand);
    const double near = std::min(demand.spillable, spare(phase).near);
    (site_.on_gpu ? held.device : held.host) +=
        near + fitting_blocks(phase) * demand.per_block - (near == demand.spillable ? demand.passing : 0);
    held.host += std::min(demand.spillable - near, spare(phase).host);
    most = {std::max(most.host, held.host), std::max(most.device, held.device)};
  }
  return most;
}

Memory MemoryPlan::least() const {
  Memory most;
  for (const auto& [phase, demand] : demands_.phases) {
    most = {std::max(most.host, fixed(demand).host), std::max(most.device, fixed(demand).device)};
  }
  return most;
}

double MemoryPlan::work_bytes() const {
  double spilled = 0;
  for (const auto& [phase, demand] : demands_.phases) {
    spilled = std::max(spilled, demand.spillable - spare(phase).near - spare(phase).host);
  }
  return demands_.stored + spilled * site_.processes;
}

}  // namespace vqround
