#include "tokenizer/pre_tokenizer.h"

#include <algorithm>
#include <span>

#include "tokenizer/byte_spelling.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

void for_each_part(std::span<const Split> splits, std::string_view text, const TextVisitor& visit) {
  if (text.empty()) return;
  if (splits.empty()) return visit(text);

  const Split& split = splits.front();
  const auto descend = [&](size_t begin, size_t end) {
    for_each_part(splits.subspan(1), text.substr(begin, end - begin), visit);
  };
  size_t done = 0;
  split.pattern.for_each_match(text, [&](size_t begin, size_t end) {
    if (split.joins_previous) {
      descend(done, end);
    } else {
      if (split.keeps_gaps) descend(done, begin);
      if (split.keeps_matches) descend(begin, end);
    }
    done = end;
  });
  if (split.keeps_gaps) descend(done, text.size());
}

void spell(std::monostate, std::string_view text, bool, const TextVisitor& visit) { visit(text); }

void spell(const ByteLevel& step, std::string_view text, bool, const TextVisitor& visit) {
  std::string prefixed;
  if (step.add_prefix_space && !text.starts_with(' ')) text = prefixed.append(" ").append(text);
  const auto splits = step.split ? std::span(&*step.split, 1) : std::span<const Split>();
  for_each_part(splits, text, [&](std::string_view word) { visit(to_byte_alphabet(word)); });
}

void spell(const Metaspace& step, std::string_view text, bool starts_input, const TextVisitor& visit) {
  using enum Metaspace::Prefix;
  std::string marked = replace_all(text, " ", step.marker);
  const bool wants_marker = step.prefix == always || (step.prefix == first && starts_input);
  if (wants_marker && !marked.starts_with(step.marker)) marked.insert(0, step.marker);

  for (std::string_view rest = marked; !rest.empty();) {
    const size_t size = step.splits ? std::min(rest.find(step.marker, 1), rest.size()) : rest.size();
    visit(rest.substr(0, size));
    rest.remove_prefix(size);
  }
}

}  // namespace

Split gpt2_split() { return {Regex(R"('s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+)")}; }

void for_each_word(const PreTokenizer& pre_tokenizer, std::string_view text, bool starts_input,
                   const TextVisitor& visit) {
  for_each_part(pre_tokenizer.splits, text, [&](std::string_view part) {
    const bool first = starts_input && part.data() == text.data();
    std::visit([&](const auto& spelling) { spell(spelling, part, first, visit); }, pre_tokenizer.spelling);
  });
}

}  // namespace vqround
