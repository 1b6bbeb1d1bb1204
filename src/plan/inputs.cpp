#include "plan/inputs.h"

#include "base/errors.h"
#include "base/log.h"
#include "calibration/positions.h"
#include "calibration/split.h"
#include "corpus/data_files.h"
#include "files/digest.h"
#include "model/load/tensors.h"
#include "plan/grid_type.h"
#include "plan/models.h"
#include "plan/protocol.h"

namespace vqround {
namespace {

bool calibrates_on_data(const Settings& settings) {
  return split_windows(settings).reads_text() && settings.calibration.data != own_text;
}

/// Calls `visit` with each part of the request's data that lies on the Hub.
void visit_hub_parts(const QuantizeRequest& request, const std::function<void(const DataPart&, DataUse)>& visit) {
  const auto visit_parts = [&](const std::string& data, DataUse use) {
    for (const DataPart& part : parse_data_source(data).parts) {
      if (part.paths.empty()) visit(part, use);
    }
  };
  const Settings& settings = request.recipe.settings();
  if (calibrates_on_data(settings)) visit_parts(settings.calibration.data, DataUse::calibration);
  for (const std::string& data : request.eval) visit_parts(data, DataUse::evaluation);
}

}  // namespace

bool check_text(const QuantizeRequest& request) {
  const Settings& settings = request.recipe.settings();
  const bool reads_chats = calibrates_on_data(settings) && check_data(settings.calibration.data, DataUse::calibration);
  for (const std::string& data : separate_texts(request.eval)) check_data(data, DataUse::evaluation);
  check_protocol("--eval-protocol", request.eval_protocol);
  if (request.context < 1) refuse("--context is {}, but must be 1 or more", request.context);
  if (request.eval_soft && request.eval.empty()) refuse("--eval-soft has no text to score: add --eval DATA");
  if (request.eval_seqlen != 0 && request.eval.empty()) refuse("--eval-seqlen has no text to cut: add --eval DATA");
  if (request.eval_seqlen != 0 && request.eval_seqlen < 2)
    refuse("--eval-seqlen is {}, but must be 2 or more", request.eval_seqlen);
  return reads_chats;
}

QuantizeRequest fitted_to_model(QuantizeRequest request, const ModelConfig& config) {
  settle_tuning(request, config);
  request.eval = separate_texts(request.eval);
  const Settings settings = request.recipe.settings();
  if (!split_windows(settings).reads_text() && request.eval.empty()) return request;
  const int64_t length = window_length(config, settings.calibration.seqlen);
  request.recipe.set("calibration.seqlen", std::to_string(length));
  request.eval_seqlen = request.eval_seqlen > 0 ? window_length(config, request.eval_seqlen) : length;
  return request;
}

RunText read_text(const QuantizeRequest& request, const ModelConfig& config) {
  const Settings& settings = request.recipe.settings();
  const CalibrationOptions& options = settings.calibration;
  const bool calibrates = split_windows(settings).reads_text();
  if (!calibrates && request.eval.empty()) return {};

  const Tokenizer tokenizer =
      Tokenizer::load(locate_any_model({request.model, request.adapter}, ModelFiles::tokenizer));
  RunText text;
  if (calibrates_on_data(settings)) {
    // The share does not depend on the tuning keys, so that runs which differ in those read the same windows.
    const CalibrationText drawn =
        calibration_text(options.data, tokenizer, options.samples, options.seqlen, settings.data_seed(),
                         options.chat_template, {options.bos, options.pack, held_out_windows(settings)});
    text.windows = placed_windows(checked_tokens(drawn.windows, config), settings, config);
    text.is_held_out = drawn.is_held_out;
  } else if (calibrates) {
    text.own_text = plan_own_text(tokenizer, options, config);
  }
  const bool follows_paper = request.eval_protocol == "auto" && !options.bos;
  const auto opening = protocol_opening(follows_paper ? "paper" : request.eval_protocol, config, tokenizer);
  text.eval_protocol = protocol_name(opening);
  for (const std::string& data : request.eval) {
    text.eval_windows.push_back(checked_tokens(
        evaluation_windows(data, tokenizer, request.eval_seqlen, 0, options.chat_template, opening), config));
  }
  return text;
}

std::string digest_tokens(const Tensor& windows) {
  return windows.defined() && windows.numel() > 0 ? Digest().add_bytes(as_stored(windows.contiguous()).bytes).hex()
                                                  : "";
}

void remark_on_uncached(const QuantizeRequest& request) {
  const HubCacheOnly cache_only;
  std::vector<std::string> missing;
  const auto look_for = [&](const std::function<void()>& read) {
    try {
      read();
    } catch (const HubUnavailable& error) {
      if (std::ranges::count(missing, error.cause()) == 0) missing.emplace_back(error.cause());
    } catch (const InputError&) {  // NOLINT(bugprone-empty-catch): a dry run needs no weights and no tokenizer.
    }
  };
  const ModelChoice choice = {request.model, request.adapter};
  look_for([&] { locate_any_model({request.model}, ModelFiles::all); });
  if (!request.adapter.empty()) look_for([&] { locate_adapter(request.adapter, ModelFiles::all); });
  bool has_more_files = false;
  visit_hub_parts(request, [&](const DataPart& part, DataUse use) {
    has_more_files |= part.mix_kind != nullptr;
    if (part.mix_kind != nullptr) return;
    look_for([&] {
      const std::vector<DataFile> files = data_files(part, use).files;
      files.front()();
      has_more_files |= files.size() > 1;
    });
  });
  // Only reading tells how many of a data set's further files are needed.
  if (has_more_files && missing.empty()) {
    look_for([&] {
      const ModelConfig config = read_model_config(locate_any_model(choice, ModelFiles::config)).config;
      read_text(fitted_to_model(request, config), config);
    });
  }

  for (const std::string& cause : missing) {
    is_hub_offline() ? warn("{}", cause) : note("{}, which the run will download", cause);
  }
  if (!missing.empty() && is_hub_offline())
    warn("HF_HUB_OFFLINE is set, so the run would stop: first {}", download_advice);
}

void download(const QuantizeRequest& request) {
  const QuantizeRequest settled = settle_grid_type(request);
  check_settings(settled.recipe.settings());
  check_text(settled);
  const ModelChoice choice = {request.model, request.adapter};
  const ModelConfig config = read_float_config(request.model, locate_any_model(choice, ModelFiles::config)).config;
  read_text(fitted_to_model(settled, config), config);
  locate_any_model(choice, ModelFiles::all);
}

}  // namespace vqround
