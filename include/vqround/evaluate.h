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
  std::string adapter = {};   ///< A LoRA adapter to merge into `model`, as a folder or a Hub id.
  bool chat_template = true;  ///< Puts chats into the model's chat template, if it has one.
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

struct TaskRequest {
  std::string model;
  /// piqa, arc_easy, arc_challenge, hellaswag or winogrande, from the Hub; or one of them with =FILE.
  std::vector<std::string> tasks;
  int64_t limit = 0;  ///< The first questions of each; zero takes all.
  std::string device = "auto";
  std::string adapter = {};  ///< A LoRA adapter to merge into `model`, as a folder or a Hub id.
};

/// Zero-shot accuracy, as lm-evaluation-harness measures it.
struct TaskResult {
  std::string task;
  double acc = 0;
  double acc_norm = 0;  ///< With each choice's log-probability divided by its characters.
  double acc_stderr = 0;
  double acc_norm_stderr = 0;
  int64_t items = 0;
};

/// One result for each of `request.tasks`. Throws InputError before any scoring if one of them cannot be used.
std::vector<TaskResult> evaluate_tasks(const TaskRequest& request);

/// One line each.
std::string json(const EvalResult& result);
std::string json(const TaskResult& result);

}  // namespace vqround
