// The input is a tokenizer.json or a tekken.json, and after a NUL byte a text to encode with it.

#include <cstdint>
#include <nlohmann/json.hpp>
#include <string_view>

#include "fuzz/tokenizer_check.h"
#include "tokenizer/tekken_json.h"
#include "tokenizer/tokenizer_json.h"
#include "vqround/error.h"

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer chooses the name.
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace vqround;
  const std::string_view input(reinterpret_cast<const char*>(data), size);
  const std::string_view source = input.substr(0, input.find('\0'));
  const auto document = nlohmann::json::parse(source, nullptr, /*allow_exceptions=*/false);
  if (document.is_discarded()) return 0;
  try {
    const Tokenizer tokenizer(
        build_tokenizer(document.contains("config") ? parse_tekken_json(document) : parse_tokenizer_json(document)));
    encode_and_decode(tokenizer, input.substr(source.size()));
    encode_and_decode(tokenizer, awkward_text);
  } catch (const InputError&) {  // NOLINT(bugprone-empty-catch): a refusal is a right outcome.
  }
  return 0;
}
