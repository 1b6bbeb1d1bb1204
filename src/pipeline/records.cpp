#include "pipeline/records.h"

#include <nlohmann/json.hpp>

#include "export/scheme.h"
#include "plan/destination.h"
#include "recipe/recipe_json.h"

namespace vqround {
namespace {

Json fields(const EvalResult& result) {
  Json json = {
      {"data", result.data}, {"perplexity", result.perplexity}, {"tokens", result.tokens}, {"seqlen", result.seqlen}};
  if (result.kl) json["kl"] = *result.kl;
  if (result.top1) json["top1"] = *result.top1;
  return json;
}

Json fields(const SoftEval& result) {
  return {{"after", result.after}, {"data", result.data}, {"soft", result.soft}, {"hard", result.hard}};
}

Json fields(const Runtime& runtime) {
  return {{"name", runtime.name}, {"command", runtime.command}, {"remark", runtime.remark}};
}

template <class T>
Json listed(const std::vector<T>& items) {
  Json list = Json::array();
  for (const T& item : items) list.push_back(fields(item));
  return list;
}

Json fields(const Plan& plan) {
  return {{"out", plan.out.string()},
          {"recipe", recipe_json(plan.recipe.settings())},
          {"trainable_parameters", plan.trainable_parameters},
          {"bits_per_weight", plan.bits_per_weight}};
}

Json fields(const QuantizeResult& result) {
  Json json = fields(result.plan);
  for (const StageTime& time : result.times) {
    json["seconds"][time.stage] = std::round(time.seconds * 1000) / 1000;
    json["cpu_seconds"][time.stage] = std::round(time.cpu_seconds * 1000) / 1000;
  }
  json["reused"] = result.reused;
  json["work_dir"] = result.plan.work_dir.string();
  json["work_dir_bytes"] = result.work_dir_bytes;
  json["peak_memory_bytes"] = result.peak_memory_bytes;
  if (const auto& scores = result.validation) {
    json["validation"] = {{"kl_before", scores->before}, {"kl_after", scores->after}, {"kept_step", scores->kept_step}};
  }
  json["eval"] = listed(result.eval);
  if (!result.soft_eval.empty()) json["soft_eval"] = listed(result.soft_eval);
  json["runtimes"] = listed(result.runtimes);
  return json;
}

Json record_head(const Output& output) {
  return {{"version", record_version},
          {"format", format_names()[static_cast<size_t>(output.format)]},
          {"widened", output.widen}};
}

}  // namespace

std::string json(const EvalResult& result) { return json_line(fields(result)); }

std::string json(const TaskResult& result) {
  Json all = {{"task", result.task},
              {"acc", result.acc},
              {"acc_norm", result.acc_norm},
              {"items", result.items},
              {"acc_stderr", result.acc_stderr},
              {"acc_norm_stderr", result.acc_norm_stderr}};
  if (const auto& paired = result.paired) {
    all["paired"] = {{"reference", paired->reference},
                     {"difference", paired->difference},
                     {"difference_stderr", paired->difference_stderr},
                     {"flips", paired->flips},
                     {"changed", paired->changed}};
  }
  return json_line(all);
}

std::string json(const QuantizeResult& result) { return json_line(fields(result)); }

std::string json(const Plan& plan) {
  Json all = fields(plan);
  all["memory_bytes"] = plan.memory_bytes;
  all["device_memory_bytes"] = plan.device_memory_bytes;
  all["disk_bytes"] = plan.disk_bytes;
  all["work_dir"] = plan.work_dir.string();
  all["work_bytes"] = plan.work_bytes;
  if (plan.seconds) all["estimated_seconds"] = std::ceil(*plan.seconds);
  return json_line(all);
}

std::string json(const ExportResult& result) {
  return json_line(
      {{"out", result.path.string()}, {"scale_error", result.scale_error}, {"runtimes", listed(result.runtimes)}});
}

std::string run_record(const QuantizeResult& result, const Output& output) {
  Json record = record_head(output);
  record.update(fields(result));
  return json_document(record);
}

std::string exported_record(const std::filesystem::path& folder, const Output& output, double bits_per_weight) {
  Json record = read_run(folder).record;
  record.update(record_head(output));
  record["out"] = output.path.string();
  record["bits_per_weight"] = bits_per_weight;
  record.erase("runtimes");
  return json_document(record);
}

}  // namespace vqround
