#include "plan/memory_plan.h"

#include <algorithm>

namespace vqround {

MemoryPlan::MemoryPlan(const Checkpoint& checkpoint, const Settings& settings, const Hardware& hardware)
    : hardware_(hardware),
      blocks_(checkpoint.config.block_count()),
      estimate_(estimate_memory(checkpoint, settings, hardware)) {}

Memory MemoryPlan::fixed(const PhaseMemory& memory) const {
  constexpr double gpu_context = 0.8e9;
  return hardware_.on_gpu ? Memory{estimate_.base + memory.host, gpu_context + memory.device}
                          : Memory{estimate_.base + memory.host + memory.device, 0};
}

Spare MemoryPlan::spare(Phase phase) const {
  // The estimates are not exact, and allocators waste a little.
  constexpr double safety = 0.92;
  const Memory taken = fixed(estimate_.phases.contains(phase) ? estimate_.phases.at(phase) : PhaseMemory());
  const double host = std::max(0.0, safety * hardware_.limit.host - taken.host);
  return hardware_.on_gpu ? Spare{std::max(0.0, safety * hardware_.limit.device - taken.device), host} : Spare{host, 0};
}

int64_t MemoryPlan::fitting_blocks(Phase phase) const {
  const PhaseMemory& memory = estimate_.phases.at(phase);
  const double left = std::max(0.0, spare(phase).near - memory.spillable);
  return memory.per_block > 0 ? static_cast<int64_t>(std::min<double>(blocks_, left / memory.per_block)) : 0;
}

Memory MemoryPlan::peak() const {
  Memory most;
  for (const auto& [phase, memory] : estimate_.phases) {
    Memory held = fixed(memory);
    const double near = std::min(memory.spillable, spare(phase).near);
    (hardware_.on_gpu ? held.device : held.host) +=
        near + fitting_blocks(phase) * memory.per_block - (near == memory.spillable ? memory.passing : 0);
    held.host += std::min(memory.spillable - near, spare(phase).host);
    most = {std::max(most.host, held.host), std::max(most.device, held.device)};
  }
  return most;
}

Memory MemoryPlan::least() const {
  Memory most;
  for (const auto& [phase, memory] : estimate_.phases) {
    most = {std::max(most.host, fixed(memory).host), std::max(most.device, fixed(memory).device)};
  }
  return most;
}

double MemoryPlan::work_bytes() const {
  double spilled = 0;
  for (const auto& [phase, memory] : estimate_.phases) {
    spilled = std::max(spilled, memory.spillable - spare(phase).near - spare(phase).host);
  }
  return estimate_.stored + spilled * hardware_.processes;
}

}  // namespace vqround
