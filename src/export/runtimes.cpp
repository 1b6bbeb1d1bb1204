#include "export/runtimes.h"

#include <algorithm>
#include <cctype>

#include "base/strings.h"

namespace vqround {
namespace {

/// `path` as one word of a POSIX shell that no program takes for an option.
std::string shell_word(const std::filesystem::path& path) {
  std::string text = (path.native().starts_with('-') ? "." / path : path).native();
  const auto is_plain = [](char c) {
    return std::isalnum(static_cast<unsigned char>(c)) != 0 ||
           std::string_view("/._-+,:@").find(c) != std::string::npos;
  };
  if (std::ranges::all_of(text, is_plain)) return text;
  std::string word = "'";
  for (const char c : text) word += c == '\'' ? std::string(R"('\'')") : std::string(1, c);
  return word + "'";
}

bool loads_in_vllm(const ModelConfig& config, const Scheme& scheme) {
  if (scheme.format == Format::dequantized) return true;
  if (!scheme.grid.layer_bits.empty() || scheme.grid.type != GridType::integer) return false;
  if (scheme.grid.bits != 4 || (scheme.format == Format::gptq && !scheme.grid.symmetric)) return false;
  return std::ranges::all_of(all_matrices(config), [&](const MatrixSpec& layer) {
    return layer.outputs % 32 == 0 && scheme.group_size(layer) % 32 == 0;
  });
}

std::string transformers_name(Format format) {
  if (format == Format::dequantized) return "transformers";
  return format == Format::gptq ? "transformers with gptqmodel and optimum" : "transformers with compressed-tensors";
}

}  // namespace

std::vector<Runtime> runtimes_for(const ModelConfig& config, const Scheme& scheme, const std::filesystem::path& path) {
  const std::string model = shell_word(path);
  if (scheme.format == Format::gguf) return {{"llama.cpp", "llama-cli -m " + model}};

  // compressed-tensors decodes NVFP4 to bf16, and a model of another type then fails at its first product.
  const bool needs_bf16 = scheme.format == Format::compressed_tensors && scheme.grid.type == GridType::nvfp4;
  const std::string generate = strfmt(
      R"(import sys, transformers; print(transformers.pipeline("text-generation", sys.argv[1]{})("Once upon a time")))",
      needs_bf16 ? R"(, dtype="bfloat16")" : "");
  std::vector<Runtime> found = {{transformers_name(scheme.format), strfmt("python -c '{}' {}", generate, model)}};
  if (loads_in_vllm(config, scheme)) found.push_back({"vLLM", "vllm serve " + model});
  return found;
}

}  // namespace vqround
