// The input is a tokenizer.json, and after a NUL byte a text to encode with it.

#include <cstdint>
#include <cstdlib>
#include <nlohmann/json.hpp>
#include <string_view>

#include "tokenizer/tokenizer.h"
#include "tokenizer/tokenizer_json.h"
#include "tokenizer/unicode.h"
#include "vqround/error.h"

namespace vqround {
namespace {

void encode_and_decode(const Tokenizer& tokenizer, std::string_view text) {
  const Tokens ids = tokenizer.encode(text);
  for (const int32_t id : ids) {
    if (id < 0 || id >= tokenizer.size()) std::abort();
  }
  if (!is_valid_utf8(tokenizer.decode(ids))) std::abort();
}

}  // namespace
}  // namespace vqround

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer chooses the name.
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace vqround;
  const std::string_view input(reinterpret_cast<const char*>(data), size);
  const std::string_view source = input.substr(0, input.find('\0'));
  const auto document = nlohmann::json::parse(source, nullptr, /*allow_exceptions=*/false);
  if (document.is_discarded()) return 0;
  try {
    const Tokenizer tokenizer(build_tokenizer(parse_tokenizer_json(document)));
    encode_and_decode(tokenizer, input.substr(source.size()));
    encode_and_decode(tokenizer, " ab 12<s> e\u0301\u4e2d\n\xff");
  } catch (const InputError&) {  // NOLINT(bugprone-empty-catch): a refusal is a right outcome.
  }
  return 0;
}
