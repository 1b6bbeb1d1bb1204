#include "mistakes.h"

#include <algorithm>
#include <iterator>

#include "base/errors.h"

namespace vqround {
namespace {

std::string long_name(const Flag& flag) { return flag.names.substr(flag.names.find(',') + 1); }

std::string without_value(const std::string& word) { return word.substr(0, word.find('=')); }

const Flag* find_flag(const Command& command, const std::string& name) {
  const auto found = std::ranges::find_if(command.flags, [&](const Flag& flag) {
    return flag.kind != Flag::Kind::operands && (long_name(flag) == name || flag.names.starts_with(name + ","));
  });
  return found == command.flags.end() ? nullptr : &*found;
}

/// The nearest of `known`, if `word` could be a slip for it: one starts the other, or few of their letters differ.
std::string likely_word(const std::string& word, const Words& known) {
  std::string nearest = nearest_word(word, known);
  const auto letters_of = [](std::string text) {
    std::erase_if(text, [](char c) { return c == '-' || c == '_'; });
    return text;
  };
  std::string typed = letters_of(ascii_lower(word));
  std::string meant = letters_of(nearest);
  if (std::min(typed.size(), meant.size()) >= 3 && (typed.starts_with(meant) || meant.starts_with(typed)))
    return nearest;
  std::ranges::sort(typed);
  std::ranges::sort(meant);
  std::string differing;
  std::ranges::set_symmetric_difference(typed, meant, std::back_inserter(differing));
  return differing.size() <= std::min<size_t>(2, meant.size() / 2) ? nearest : "";
}

std::string advice_for_flag(const Command& command, const std::string& flag) {
  std::string name = ascii_lower(flag);
  std::ranges::replace(name, '_', '-');
  for (const auto& [names, advice] : command.lacks) {
    if (std::ranges::count(names, name) > 0) return advice;
  }
  Words known = {"--help"};
  std::ranges::transform(command.flags, std::back_inserter(known), long_name);
  const std::string likely = likely_word(flag, known);
  return likely.starts_with('-') ? strfmt("did you mean {}?", likely) : strfmt("see vqround {} --help", command.name);
}

}  // namespace

void check_values(const Command& command, const Words& words) {
  for (size_t i = 0; i + 1 < words.size(); ++i) {
    const Flag* flag = find_flag(command, words[i]);
    if (flag == nullptr || flag->kind == Flag::Kind::toggle) continue;
    const std::string& value = words[++i];
    // Free text may be anything.
    if (flag->value_name != "TEXT" && find_flag(command, without_value(value)) != nullptr) {
      refuse("{0} lacks its value, since {1} follows it: write {0} {2}", words[i - 1], quote(value), flag->value_name);
    }
  }
}

void refuse_word(const Command& command, const Words& words, const std::string& word) {
  if (word.starts_with('-')) {
    refuse("{} has no flag {}: {}", command.name, quote(word), advice_for_flag(command, without_value(word)));
  }
  const auto names_model = [](const std::string& any) { return without_value(any) == "--model"; };
  if (std::ranges::none_of(words, names_model)) refuse("{0} follows no flag: write --model {0}", quote(word));
  for (size_t i = 1; i < words.size(); ++i) {
    const Flag* before = words[i] == word ? find_flag(command, words[i - 1]) : nullptr;
    if (before != nullptr && before->kind == Flag::Kind::toggle) {
      refuse("{} takes no value: leave out {}; to switch it off, omit the flag", words[i - 1], quote(word));
    }
  }
  refuse("{} follows no flag: repeat a flag for each value, and put quotes around a value with spaces", quote(word));
}

void refuse_command(const std::vector<Command>& commands, const std::string& word) {
  Words known;
  std::ranges::transform(commands, std::back_inserter(known), &Command::name);
  if (word.starts_with('-')) refuse("{} needs a command before it: one of {}", quote(word), join(known));
  const std::string likely = likely_word(word, known);
  if (!likely.empty()) refuse("there is no command {}: did you mean {}?", quote(word), likely);
  refuse("there is no command {}: give one of {}, each of which has --help", quote(word), join(known));
}

}  // namespace vqround
