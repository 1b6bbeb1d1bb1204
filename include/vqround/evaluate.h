#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace vqround {

struct EvalRequest {
  std::string model;  ///< A folder, float or written by vqround; a Hub id with an optional @revision; or an alias.
  std::vector<std::string> data = {"wikitext2"};
  int64_t seqlen = 2048;   ///< Falls to the model's limit where that is lower.
  int64_t max_tokens = 0;  ///< Zero reads all.
  std::string reference;   ///< A model to compare with, if any.
  std::string device = "auto";
};

struct EvalResult {
  std::string data;
  double perplexity = 0;
  int64_t tokens = 0;  ///< In all the windows.
  int64_t seqlen = 0;
  std::optional<double> kl;    ///< KL(reference ‖ model), the mean of a token.
  std::optional<double> top1;  ///< The share of tokens where both models' likeliest token is the same.
};

/// One result for each of `request.data`. Throws InputError before any scoring if one of them cannot be used.
std::vector<EvalResult> evaluate(const EvalRequest& request);

/// One line.
std::string json(const EvalResult& result);

}  // namespace vqround
