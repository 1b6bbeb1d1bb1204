#include "pipeline/records.h"

#include <nlohmann/json.hpp>

#include "device/discovery.h"
#include "export/scheme.h"
#include "hub/cache.h"
#include "plan/destination.h"
#include "recipe/recipe_json.h"

namespace vqround {
namespace {

constexpr std::array<std::pair<const char*, std::optional<double> EvalResult::*>, 7> optional_scores = {{
    {"kl", &EvalResult::kl},
    {"top1", &EvalResult::top1},
    {"perplexity_stderr", &EvalResult::perplexity_stderr},
    {"reference_perplexity", &EvalResult::reference_perplexity},
    {"kl_stderr", &EvalResult::kl_stderr},
    {"kl_p99", &EvalResult::kl_p99},
    {"kl_max", &EvalResult::kl_max},
}};

Json fields(const EvalResult& result) {
  Json json = {
      {"data", result.data}, {"perplexity", result.perplexity}, {"tokens", result.tokens}, {"seqlen", result.seqlen}};
  for (const auto& [name, member] : optional_scores) {
    if (const std::optional<double> score = result.*member) json[name] = *score;
  }
  // A single window has no standard error.
  if (!result.perplexity_stderr) json["perplexity_stderr"] = nullptr;
  if (result.kl && !result.kl_stderr) json["kl_stderr"] = nullptr;
  if (!result.model.empty()) json["model"] = result.model;
  json["text_digest"] = result.text_digest;
  json["protocol"] = result.protocol;
  return json;
}

/// Soft weights are scored on the windows of `eval`.
Json soft_evals(const QuantizeResult& result) {
  Json list = Json::array();
  for (const auto& [after, data, soft, hard] : result.soft_eval) {
    list.push_back({{"after", after}, {"data", data}, {"soft", soft}, {"hard", hard}});
    if (!result.eval.empty()) list.back()["seqlen"] = result.eval.front().seqlen;
  }
  return list;
}

constexpr std::array<std::pair<const char*, std::string Provenance::*>, 8> provenance_fields = {{
    {"model", &Provenance::model},
    {"model_commit", &Provenance::model_commit},
    {"adapter", &Provenance::adapter},
    {"adapter_commit", &Provenance::adapter_commit},
    {"model_digest", &Provenance::model_digest},
    {"text_digest", &Provenance::text_digest},
    {"vqround_version", &Provenance::version},
    {"device", &Provenance::device},
}};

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
  Json json = {{"out", plan.out.string()},
               {"recipe", recipe_json(plan.recipe.settings())},
               {"parameters", plan.parameters},
               {"trainable_parameters", plan.trainable_parameters},
               {"bits_per_weight", plan.bits_per_weight}};
  if (plan.runtime_memory_bytes > 0) json["runtime_memory_bytes"] = plan.runtime_memory_bytes;
  return json;
}

Json fields(const QuantizeResult& result) {
  Json json = fields(result.plan);
  for (const auto& [name, member] : provenance_fields) {
    const std::string& value = result.provenance.*member;
    json[name] = value.empty() ? Json() : Json(value);
  }
  for (const StageTime& time : result.times) {
    json["seconds"][time.stage] = std::round(time.seconds * 1000) / 1000;
    json["cpu_seconds"][time.stage] = std::round(time.cpu_seconds * 1000) / 1000;
  }
  json["reused"] = result.reused;
  json["work_dir"] = result.plan.work_dir.string();
  json["work_dir_bytes"] = result.work_dir_bytes;
  json["peak_memory_bytes"] = result.peak_memory_bytes;
  if (const auto& scores = result.validation) {
    json["validation"] = {{"kl_before", scores->before},
                          {"kl_after", scores->after},
                          {"kept_step", scores->kept_step},
                          {"kl_last", scores->last},
                          {"tuning_dropped", scores->kept_step == 0},
                          {"held_out", scores->is_held_out}};
  }
  json["eval"] = listed(result.eval);
  if (!result.soft_eval.empty()) json["soft_eval"] = soft_evals(result);
  json["runtimes"] = listed(result.runtimes);
  return json;
}

Json record_head(const Output& output) {
  Json head = {{"version", record_version}, {"format", traits_of(output.format).name}, {"widened", output.widen}};
  if (output.split_size > 0) head["split_size"] = output.split_size;
  return head;
}

/// Zero if `record` has no such count.
int64_t count_at(const Json& record, std::string_view path) {
  const Json& value = value_at(record, path);
  return value.is_number_integer() ? value.get<int64_t>() : 0;
}

/// The item of the list `name` that agrees with `entry` in all of `keys`. It is added if there is none.
Json& place_for(Json& record, const char* name, const Json& entry, std::initializer_list<const char*> keys) {
  Json& list = record[name];
  if (!list.is_array()) list = Json::array();
  for (Json& item : list) {
    if (std::ranges::all_of(keys, [&](const char* key) { return value_at(item, key) == value_at(entry, key); }))
      return item;
  }
  return list.emplace_back(Json::object());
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
  if (!result.model.empty()) all["model"] = result.model;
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

Provenance provenance_of(const Job& job, const Tensor& windows, Device device) {
  return {job.request.model,
          job.request.adapter,
          hub_commit_of(job.checkpoint.folder),
          hub_commit_of(job.checkpoint.adapter),
          job.weights_digest,
          digest_tokens(windows),
          VQROUND_VERSION,
          device_text(device)};
}

EvalResult with_scores(EvalResult text, const EvalResult& scores) {
  text.perplexity = scores.perplexity;
  for (const auto& [name, member] : optional_scores) text.*member = scores.*member;
  return text;
}

EvalResult eval_of(const std::string& data, const Tensor& windows, const std::string& protocol,
                   const EvalResult& scores) {
  return with_scores({data, 0, windows.numel(), windows.size(1), {}, {}, digest_tokens(windows), protocol}, scores);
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
  if (output.split_size == 0) record.erase("split_size");
  return json_document(record);
}

QuantizeResult recorded_result(const Json& record, const Plan& plan) {
  QuantizeResult result;
  result.plan = plan;
  result.plan.bits_per_weight = number_at(record, "bits_per_weight");
  for (const auto& [name, member] : provenance_fields) result.provenance.*member = text_at(record, name);
  for (const auto& entry : value_at(record, "seconds").items()) {
    const std::string& stage = entry.key();
    result.times.push_back({stage, number_at(record, "seconds/" + stage), number_at(record, "cpu_seconds/" + stage)});
  }
  for (const Json& stage : list_at(record, "reused")) {
    if (stage.is_string()) result.reused.push_back(stage.get<std::string>());
  }
  result.work_dir_bytes = count_at(record, "work_dir_bytes");
  result.peak_memory_bytes = count_at(record, "peak_memory_bytes");
  if (const Json& scores = value_at(record, "validation"); !scores.is_null()) {
    result.validation = {number_at(scores, "kl_before"), number_at(scores, "kl_after"), count_at(scores, "kept_step"),
                         number_at(scores, "kl_last"), value_at(scores, "held_out") != false};
  }
  for (const Json& eval : list_at(record, "soft_eval")) {
    result.soft_eval.push_back(
        {text_at(eval, "after"), text_at(eval, "data"), number_at(eval, "soft"), number_at(eval, "hard")});
  }
  for (const Json& runtime : list_at(record, "runtimes"))
    result.runtimes.push_back({text_at(runtime, "name"), text_at(runtime, "command"), text_at(runtime, "remark")});
  return result;
}

std::optional<EvalResult> recorded_eval(const Json& record, const EvalResult& wanted) {
  for (const Json& eval : list_at(record, "eval")) {
    if (text_at(eval, "data") != wanted.data || count_at(eval, "seqlen") != wanted.seqlen ||
        text_at(eval, "text_digest") != wanted.text_digest || !eval.contains("kl") || eval.contains("reference")) {
      continue;
    }
    EvalResult result = wanted;
    result.perplexity = number_at(eval, "perplexity");
    for (const auto& [name, member] : optional_scores) {
      if (value_at(eval, name).is_number()) result.*member = number_at(eval, name);
    }
    return result;
  }
  return {};
}

void add_eval(Json& record, const EvalResult& result, const EvalRequest* request) {
  Json entry = fields(result);
  if (request != nullptr && request->max_tokens > 0) entry["max_tokens"] = request->max_tokens;
  if (request != nullptr && !request->reference.empty()) entry["reference"] = request->reference;
  Json& place = place_for(record, "eval", entry, {"data", "seqlen", "max_tokens", "protocol"});
  // A KL that was measured on the same tokens before still holds.
  if (!result.kl && text_at(place, "text_digest") == result.text_digest) return place.update(entry);
  place = entry;
}

void add_task(Json& record, const TaskResult& result) {
  Json entry = parse_json(json(result), "the result");
  entry.erase("model");
  place_for(record, "tasks", entry, {"task", "items"}) = entry;
}

void add_measurements(Json& record, const QuantizeResult& result) {
  record["peak_memory_bytes"] = result.peak_memory_bytes;
  for (const EvalResult& eval : result.eval) add_eval(record, eval);
  for (const Json& entry : soft_evals(result)) place_for(record, "soft_eval", entry, {"after", "data"}) = entry;
}

}  // namespace vqround
