#include "pipeline/records.h"

#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "pipeline/destination.h"
#include "pipeline/recipe_json.h"

namespace vqround {
namespace {

Json fields(const EvalResult& result) {
  Json json = {
      {"data", result.data}, {"perplexity", result.perplexity}, {"tokens", result.tokens}, {"seqlen", result.seqlen}};
  if (result.kl) json["kl"] = *result.kl;
  if (result.top1) json["top1"] = *result.top1;
  return json;
}

Json fields(const Runtime& runtime) { return {{"name", runtime.name}, {"command", runtime.command}}; }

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
  json["reused"] = Json::array();
  json["peak_memory_bytes"] = result.peak_memory_bytes;
  if (const auto& scores = result.validation) {
    json["validation"] = {{"kl_before", scores->before}, {"kl_after", scores->after}, {"kept_step", scores->kept_step}};
  }
  json["eval"] = listed(result.eval);
  json["runtimes"] = listed(result.runtimes);
  return json;
}

Json record_head(const Output& output) {
  return {{"version", record_version},
          {"format", format_names()[static_cast<size_t>(output.format)]},
          {"widened", output.widen}};
}

}  // namespace

const std::vector<std::string>& format_names() {
  static const std::vector<std::string> names = {"compressed-tensors", "gptq", "gguf", "dequantized"};
  return names;
}

std::string json(const EvalResult& result) { return json_line(fields(result)); }

std::string json(const QuantizeResult& result) { return json_line(fields(result)); }

std::string json(const Plan& plan) {
  Json all = fields(plan);
  all["memory_bytes"] = plan.memory_bytes;
  all["device_memory_bytes"] = plan.device_memory_bytes;
  all["disk_bytes"] = plan.disk_bytes;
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
  const std::filesystem::path file = folder / record_file;
  if (!std::filesystem::exists(file)) {
    refuse("{} has no {}: export takes a folder that vqround quantize wrote", quote(folder), record_file);
  }
  Json record = read_json(file);
  if (!record.is_object() || record["version"] != record_version) {
    refuse("{} is not of version {}, which this vqround reads: upgrade it", quote(file), record_version);
  }
  record.update(record_head(output));
  record["out"] = output.path.string();
  record["bits_per_weight"] = bits_per_weight;
  record.erase("runtimes");
  return json_document(record);
}

}  // namespace vqround
