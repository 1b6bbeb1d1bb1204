#include "vqround/evaluate.h"

#include "base/errors.h"
#include "pipeline/device.h"
#include "pipeline/locate.h"
#include "pipeline/models.h"

namespace vqround {

std::vector<EvalResult> evaluate(const EvalRequest& request) {
  if (request.seqlen < 2) refuse("--seqlen is {}, but must be 2 or more", request.seqlen);
  if (request.max_tokens < 0) refuse("--max-tokens is {}, but must be positive, or 0 for all", request.max_tokens);
  const Device device = select_device(request.device);
  for (const std::string& data : request.data) check_data(data);

  // All that is quick comes before the weights, which may have to be downloaded.
  const std::filesystem::path folder = locate_model(request.model, ModelFiles::tokenizer);
  const ModelConfig config = read_config(folder).config;
  int64_t length = window_length(config, request.seqlen);
  if (!request.reference.empty()) {
    const ModelConfig other = read_config(locate_model(request.reference, ModelFiles::config)).config;
    if (other.vocabulary != config.vocabulary) {
      refuse("--reference {} has {} tokens, but the model has {}: compare models with one vocabulary",
             quote(request.reference), other.vocabulary, config.vocabulary);
    }
    length = window_length(other, length);
  }
  const Tokenizer tokenizer = Tokenizer::load(folder);
  std::vector<Tensor> windows;
  windows.reserve(request.data.size());
  for (const std::string& data : request.data) {
    windows.push_back(checked_tokens(evaluation_windows(data, tokenizer, length, request.max_tokens), config));
  }

  const auto load = [&](const std::string& name) {
    return load_any_decoder(open_checkpoint(locate_model(name, ModelFiles::all))).to(device);
  };
  const Decoder model = load(request.model);
  const auto reference = request.reference.empty() ? nullptr : std::make_unique<Decoder>(load(request.reference));
  std::vector<EvalResult> results;
  results.reserve(windows.size());
  for (size_t i = 0; i < windows.size(); ++i)
    results.push_back(measure(model, reference.get(), request.data[i], windows[i]));
  return results;
}

}  // namespace vqround
