#pragma once

#include "command.h"

// What to say about a command line that cannot be used. `words` are those after the command's name.

namespace vqround {

using Words = std::vector<std::string>;

/// Refuses a flag that is followed by another flag in place of its value, as an empty shell variable leaves it.
/// The parser would take the second for that value, and `--out --dry-run` would start a run.
void check_values(const Command& command, const Words& words);

/// `word` is one of `words` that the parser had no use for.
[[noreturn]] void refuse_word(const Command& command, const Words& words, const std::string& word);

/// `word` stands where a command's name should.
[[noreturn]] void refuse_command(const std::vector<Command>& commands, const std::string& word);

}  // namespace vqround
