#include "pipeline/ladder.h"

#include <nlohmann/json.hpp>

#include "base/log.h"
#include "command.h"
#include "recipe/settings.h"
#include "report/run_files.h"

namespace vqround {

void print_ladder_plan(const QuantizeRequest& request, const std::string& types, const Shared& shared) {
  const std::vector<Plan> plans = plan_ladder(request, types);
  constexpr std::string_view row = "{:<10}{:>12}{:>16}{:>14}{:>16}{:>14}\n";
  if (!shared.json) print(strfmt(row, "type", "file", "to run it", "to make it", "work directory", "time alone"));
  for (const Plan& plan : plans) {
    const Settings& settings = plan.recipe.settings();
    print(shared.json
              ? json(plan) + "\n"
              : strfmt(row, settings.mix.named_size ? settings.mix.named_size->name : settings.grid.traits().name,
                       human_bytes(plan.disk_bytes), human_bytes(plan.runtime_memory_bytes),
                       human_bytes(std::max(plan.memory_bytes, plan.device_memory_bytes)), human_bytes(plan.work_bytes),
                       plan.seconds ? human_duration(*plan.seconds) : ""));
  }
}

void run_ladder(const QuantizeRequest& request, const std::string& types, const Shared& shared) {
  const std::string upload = quantize_ladder(request, types, [&](const Json& record) {
    if (shared.json) return print(json_line(record) + "\n");
    print(strfmt("wrote {}: {}, {:.3f} bits per weight\n", text_at(record, "out"),
                 human_bytes(static_cast<uint64_t>(number_at(record, "file_bytes"))),
                 number_at(record, "bits_per_weight")));
    for (const Json& eval : list_at(record, "eval"))
      print(strfmt("  KL on {}: {:.4f}\n", text_at(eval, "data"), number_at(eval, "kl")));
  });
  const std::string advice = "To publish the folder, put your name on the Hub in place of OWNER:\n  " + upload;
  shared.json ? note("{}", advice) : print(advice + "\n");
}

}  // namespace vqround
