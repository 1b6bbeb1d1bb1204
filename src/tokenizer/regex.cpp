#include "tokenizer/regex.h"

#define PCRE2_CODE_UNIT_WIDTH 8
#include <pcre2.h>

#include <algorithm>
#include <array>
#include <new>

#include "base/errors.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

// The limits of one search. Tokenizers' patterns step back over a run of spaces a few times at most.
constexpr size_t base_search_steps = 1'000'000;
constexpr size_t search_steps_per_byte = 16;
constexpr uint32_t search_heap_kibibytes = 64 << 10;

template <class T>
using Pcre2Pointer = std::unique_ptr<T, void (*)(T*)>;

std::string pcre2_message(int error) {
  std::array<PCRE2_UCHAR, 256> message{};
  pcre2_get_error_message(error, message.data(), message.size());
  return reinterpret_cast<const char*>(message.data());
}

/// Spells out \s and \S, since PCRE2 counts U+180E as white space and Unicode does not.
std::string with_unicode_spaces(std::string_view pattern) {
  const std::string spaces = R"(\t-\r\x{85}\p{Z})";
  std::string result;
  bool in_class = false;
  while (!pattern.empty()) {
    const std::string_view item = pattern.substr(0, pattern[0] == '\\' ? 2 : 1);
    if (item == "[" || item == "]") in_class = item == "[";
    if (item == "\\s") {
      result += in_class ? spaces : "[" + spaces + "]";
    } else if (item == "\\S" && !in_class) {
      result += "[^" + spaces + "]";
    } else {
      result += item;
    }
    pattern.remove_prefix(item.size());
  }
  return result;
}

/// Writes what Rust and Oniguruma mean in PCRE2's words. There \p{Han} also has the signs that several scripts share,
/// and [A&&[^B]], which is A without B, does not exist.
std::string with_pcre2_classes(std::string pattern) {
  for (size_t cut = pattern.find("&&[^"); cut != std::string::npos; cut = pattern.find("&&[^", cut)) {
    const size_t open = pattern.rfind('[', cut), close = pattern.find("]]", cut);
    if (open == std::string::npos || close == std::string::npos) break;
    pattern.replace(
        open, close + 2 - open,
        strfmt("(?:(?![{}]){}])", pattern.substr(cut + 4, close - cut - 4), pattern.substr(open, cut - open)));
  }
  return PCRE2_MINOR >= 40 ? replace_all(pattern, R"(\p{Han})", R"(\p{sc:Han})") : pattern;
}

}  // namespace

struct Regex::Compiled {
  Pcre2Pointer<pcre2_code> code;
};

Regex::Regex(std::string pattern) : pattern_(std::move(pattern)) {
  const std::string source = with_unicode_spaces(with_pcre2_classes(pattern_));
  constexpr uint32_t options = PCRE2_UTF | PCRE2_UCP | PCRE2_MULTILINE | PCRE2_NEVER_BACKSLASH_C;
  int error = 0;
  PCRE2_SIZE offset = 0;
  Pcre2Pointer<pcre2_code> code(
      pcre2_compile(reinterpret_cast<PCRE2_SPTR>(source.data()), source.size(), options, &error, &offset, nullptr),
      pcre2_code_free);
  if (!code) refuse("the pattern {} is broken: {}", quote(pattern_), pcre2_message(error));
  pcre2_jit_compile(code.get(), PCRE2_JIT_COMPLETE);  // Where this fails, the interpreter does the matching.
  compiled_ = std::make_shared<const Compiled>(Compiled{std::move(code)});
}

void Regex::for_each_match(std::string_view text, const std::function<void(size_t, size_t)>& visit) const {
  const Pcre2Pointer<pcre2_match_data> match(pcre2_match_data_create(1, nullptr), pcre2_match_data_free);
  const Pcre2Pointer<pcre2_match_context> limits(pcre2_match_context_create(nullptr), pcre2_match_context_free);
  if (!match || !limits) throw std::bad_alloc();
  pcre2_set_match_limit(limits.get(),
                        std::min<size_t>(base_search_steps + search_steps_per_byte * text.size(), UINT32_MAX));
  pcre2_set_heap_limit(limits.get(), search_heap_kibibytes);

  const PCRE2_SIZE* const span = pcre2_get_ovector_pointer(match.get());
  for (size_t from = 0; from < text.size();) {
    const int status = pcre2_match(compiled_->code.get(), reinterpret_cast<PCRE2_SPTR>(text.data()), text.size(), from,
                                   PCRE2_NO_UTF_CHECK, match.get(), limits.get());
    if (status == PCRE2_ERROR_NOMATCH) return;
    if (status < 0) {
      refuse("the pattern {} is too costly on this text ({}); use the model's original tokenizer files",
             quote(pattern_), pcre2_message(status));
    }
    visit(span[0], span[1]);
    from = span[1];
    if (span[0] == span[1] && from < text.size()) from += first_character(text.substr(from)).size;
  }
}

bool Regex::is_found_in(std::string_view text) const {
  bool found = false;
  for_each_match(text, [&](size_t, size_t) { found = true; });
  return found;
}

std::string Regex::replace(std::string_view text, std::string_view replacement) const {
  std::string result;
  size_t done = 0;
  for_each_match(text, [&](size_t begin, size_t end) {
    result.append(text.substr(done, begin - done)).append(replacement);
    done = end;
  });
  result += text.substr(done);
  return result;
}

}  // namespace vqround
