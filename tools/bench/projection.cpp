#include "projection.h"

#include <nlohmann/json.hpp>

#include "base/strings.h"
#include "model/layout.h"
#include "plan/budget.h"
#include "plan/memory_plan.h"
#include "quant/output_hessians.h"
#include "recipe/recipe_json.h"

namespace vqround {
namespace {

// Sustained rates for a GPU like the A100, each a second: operations, and then bytes.
constexpr double fp32_rate = 15e12, tf32_rate = 75e12, bf16_rate = 150e12;
constexpr double gpu_memory_rate = 1.3e12, upload_rate = 10e9, link_rate = 50e9, disk_rate = 1e9;

struct Costs {
  double seconds = 0;
  double summed_once = 0;  ///< Bytes of Hessians, and of drift.
  double summed_a_step = 0;
};

Costs costs_of(const ModelConfig& config, const Settings& settings, const MemoryPlan& memory, int gpus) {
  double weights = 0, solving = 0, summed = 0, output_hessians = 0;
  for (const BlockSpec& block : config.blocks) {
    for (const MatrixSpec& matrix : block.matrices) {
      solving += 10.0 * matrix.weights() * matrix.inputs / gpus;
      output_hessians += output_hessian_values(matrix);
    }
    weights += block.weights();
    for (const BranchSpec& branch : block.branches) {
      // One Hessian and one drift for the readers, which have D inputs, and one of each for the writer.
      for (const int64_t writer : branch.all_writers()) {
        for (const double inputs : {config.hidden, block.matrices[writer].inputs}) {
          summed += inputs * inputs + config.hidden * inputs;
          solving += inputs * inputs * inputs / 3;
        }
      }
    }
  }
  const WindowSplit split = split_windows(settings);
  const auto length = static_cast<double>(settings.calibration.seqlen);
  const double forward = 2 * weights + 2 * length * config.hidden * config.block_count();  // Of one token.
  const double in_tf32 = (split.gradients.size() * (2 * forward + output_hessians) +
                          split.init.size() * (2 * forward + 1.5 * summed) + split.teacher().size() * forward) *
                         length / gpus;

  // Each weight is decoded twice and its gradient gathered: about 24 bytes move. What is spilled is uploaded twice.
  const double recomputed = 1 - static_cast<double>(memory.fitting_blocks(Phase::tune)) / config.block_count();
  const double computing =
      (3 + recomputed) * forward * length / bf16_rate + (24 + 5 * recomputed) * weights / gpu_memory_rate;
  const double spilled = std::max(0.0, 1.25 * weights - memory.spare(Phase::tune).near);
  const double step = std::max(computing, 2 * spilled / upload_rate);

  Costs costs = {in_tf32 / tf32_rate + solving / fp32_rate + settings.tune.steps * step +
                 memory.work_bytes() / disk_rate};
  if (gpus == 1) return costs;
  costs.summed_once = sizeof(float) * (summed + output_hessians);
  costs.summed_a_step = sizeof(float) * trainable_parameters(config, settings);
  costs.seconds += 2 * (costs.summed_once + settings.tune.steps * costs.summed_a_step) / link_rate;
  return costs;
}

}  // namespace

std::string projected_costs() {
  struct Shape {
    const char* name;
    int hidden, intermediate, blocks, heads, kv_heads, small_gpu;
  };
  std::string table =
      "| Model | GPUs | GPU memory, each | Host memory, each process | Work directory | Summed in initializing | "
      "Summed in a step | Time |\n"
      "|---|---|---:|---:|---:|---:|---:|---:|\n";
  for (const Shape& shape : {Shape{"7B", 4096, 11008, 32, 32, 32, 16},
                             {"13B", 5120, 13824, 40, 40, 40, 24},
                             {"70B", 8192, 28672, 80, 64, 8, 48}}) {
    Checkpoint checkpoint;
    checkpoint.type = DType::f16;
    checkpoint.config = parse_config({{"model_type", "llama"},
                                      {"vocab_size", 32000},
                                      {"hidden_size", shape.hidden},
                                      {"intermediate_size", shape.intermediate},
                                      {"num_hidden_layers", shape.blocks},
                                      {"num_attention_heads", shape.heads},
                                      {"num_key_value_heads", shape.kv_heads}},
                                     shape.name);
    for (const auto& [gpus, gigabytes] : {std::pair{1, shape.small_gpu}, {1, 80}, {8, 80}}) {
      Settings settings = preset_settings("default");
      settings.tune.batch = gpus;
      settings.tune.steps /= gpus;
      constexpr double host_bytes = 64e9;
      const MemoryPlan memory(checkpoint, settings, {true, gpus, false, {host_bytes, gigabytes * 1e9}});
      const Costs costs = costs_of(checkpoint.config, settings, memory, gpus);
      const auto size = [](double bytes) {
        return bytes == 0 ? "" : bytes < 1e9 ? strfmt("{:.0f} MB", bytes / 1e6) : strfmt("{:.0f} GB", bytes / 1e9);
      };
      table += strfmt("| {} | {} × {} GB | {} | {} | {} | {} | {} | {:.0f} min |\n", shape.name, gpus, gigabytes,
                      size(memory.peak().device), size(memory.peak().host), size(memory.work_bytes()),
                      size(costs.summed_once), size(costs.summed_a_step), costs.seconds / 60);
    }
  }
  return table;
}

}  // namespace vqround
