#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "tokenizer/tokenizer.h"

// Zero-shot multiple-choice tasks, with the prompts of lm-evaluation-harness. `task` is a task's name, for its files on
// the Hub, or NAME=FILE, for a table with the same columns.

namespace vqround {

/// A text whose end is scored.
struct Choice {
  Tokens tokens;
  int64_t scored = 0;      ///< How many of the last tokens; at least one, and fewer than all.
  int64_t characters = 0;  ///< What the score is divided by for `acc_norm`.
};

struct Question {
  std::vector<Choice> choices;
  int64_t answer = 0;
};

const std::vector<std::string>& task_names();

/// The name in `task`. Refuses an unknown one, and a file whose first row cannot be used. Needs no network.
std::string check_task(std::string_view task);

/// The first `limit` questions, or all at 0. A text of more than `longest` + 1 tokens loses its start.
/// Refuses a row that lacks a column or has no right answer, with its line.
std::vector<Question> read_task(std::string_view task, const Tokenizer& tokenizer, int64_t limit, int64_t longest);

}  // namespace vqround
