#include "corpus/prompts.h"

#include <utf8proc.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "corpus/row_shape.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

/// Typed access to a row's columns, whose names may be in any case.
class TaskRow {
 public:
  TaskRow(const Json& json, const std::string& origin) : json_(json), origin_(origin) {}

  const Json& column(std::string_view name) const {
    if (json_.is_object()) {
      for (auto entry = json_.begin(); entry != json_.end(); ++entry) {
        if (ascii_lower(trim(entry.key())) == ascii_lower(name) && !entry->is_null()) return *entry;
      }
    }
    refuse("{}: the row has no \"{}\"; use the task's columns as they are on the Hub", origin_, name);
  }

  std::string text(std::string_view name) const { return as_string(column(name), name); }

  std::vector<std::string> texts(std::string_view name) const {
    constexpr size_t most = 26;
    const Json list = unpacked_list(column(name));
    if (!list.is_array() || list.size() < 2 || list.size() > most) {
      refuse("{}: \"{}\" must be a list of 2 to {} texts", origin_, name, most);
    }
    std::vector<std::string> all;
    for (const Json& item : list) all.push_back(as_string(item, name));
    return all;
  }

  /// The place of the column's value among `labels`.
  int64_t answer(std::string_view name, const std::vector<std::string>& labels) const {
    const std::string label(trim(text(name)));
    auto found = std::ranges::find(labels, label);
    // pandas and spreadsheets write 1 as 1.0 in a column of floats.
    if (const auto number = whole_number_in(label); number && found == labels.end())
      found = std::ranges::find(labels, std::to_string(*number));
    if (found == labels.end()) {
      refuse("{}: \"{}\" is {}, but must be one of {}; use a split that has answers", origin_, name, quote(label),
             quote(join(labels)));
    }
    return found - labels.begin();
  }

 private:
  std::string as_string(const Json& value, std::string_view name) const {
    if (value.is_string()) return to_valid_utf8(value.get_ref<const std::string&>());
    if (!value.is_number()) refuse("{}: \"{}\" must be text", origin_, name);
    return value.is_number_float() ? strfmt("{}", value.get<double>()) : json_line(value);
  }

  const Json& json_;
  const std::string& origin_;
};

std::vector<std::string> numbers_from(size_t first, size_t count) {
  std::vector<std::string> numbers(count);
  for (size_t i = 0; i < count; ++i) numbers[i] = std::to_string(first + i);
  return numbers;
}

Prompt with_one_context(const std::string& context, const std::vector<std::string>& endings, int64_t answer) {
  Prompt prompt = {{}, answer};
  for (const std::string& ending : endings) prompt.options.push_back({context, ending});
  return prompt;
}

std::string asked(const std::string& question) { return "Question: " + question + "\nAnswer:"; }

/// The first letter in title case and the others in lower case.
std::string capitalized(std::string_view text) {
  std::string result;
  while (!text.empty()) {
    const auto [code, size] = first_character(text);
    append_character(result, result.empty() ? utf8proc_totitle(code) : utf8proc_tolower(code));
    text.remove_prefix(size);
  }
  return result;
}

/// Drops the marks in brackets that HellaSwag has from WikiHow.
std::string without_marks(std::string_view marked) {
  std::string text;
  size_t open = std::string::npos;
  for (const char c : replace_all(trim(marked), " [title]", ". ")) {
    if (c == '[' && open == std::string::npos) open = text.size();
    text += c;
    if (c == ']' && open != std::string::npos) text.resize(open);
    if (c == ']' || c == '\n') open = std::string::npos;
  }
  return replace_all(text, "  ", " ");
}

}  // namespace

Prompt piqa_prompt(const Json& json, const std::string& origin) {
  const TaskRow row(json, origin);
  const std::string context = asked(row.text("goal"));
  return with_one_context(context, {row.text("sol1"), row.text("sol2")}, row.answer("label", numbers_from(0, 2)));
}

Prompt arc_prompt(const Json& json, const std::string& origin) {
  const TaskRow row(json, origin);
  const std::string context = asked(row.text("question"));
  const TaskRow choices(row.column("choices"), origin);
  const std::vector<std::string> texts = choices.texts("text");
  const std::vector<std::string> labels = choices.texts("label");
  if (texts.size() != labels.size()) refuse("{}: {} choices have {} labels", origin, texts.size(), labels.size());
  return with_one_context(context, texts, row.answer("answerKey", labels));
}

Prompt hellaswag_prompt(const Json& json, const std::string& origin) {
  const TaskRow row(json, origin);
  std::vector<std::string> endings = row.texts("endings");
  for (std::string& ending : endings) ending = without_marks(ending);
  const std::string context =
      strfmt("{}: {} {}", row.text("activity_label"), row.text("ctx_a"), capitalized(row.text("ctx_b")));
  return with_one_context(without_marks(context), endings, row.answer("label", numbers_from(0, endings.size())));
}

Prompt winogrande_prompt(const Json& json, const std::string& origin) {
  const TaskRow row(json, origin);
  const std::string sentence = row.text("sentence");
  const size_t blank = sentence.find('_');
  if (blank == std::string::npos) refuse("{}: \"sentence\" has no _ to fill", origin);
  // The options differ in their contexts, and share the rest of the sentence.
  const std::string rest(trim(std::string_view(sentence).substr(blank + 1)));
  Prompt prompt = {{}, row.answer("answer", numbers_from(1, 2))};
  for (const char* option : {"option1", "option2"})
    prompt.options.push_back({sentence.substr(0, blank) + row.text(option), rest});
  return prompt;
}

}  // namespace vqround
