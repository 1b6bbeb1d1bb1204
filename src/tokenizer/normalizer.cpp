#include "tokenizer/normalizer.h"

namespace vqround {
namespace {

void normalize_step(NormalForm form, std::string& text) { text = to_normal_form(text, form); }

void normalize_step(const Prepend& step, std::string& text) {
  if (!text.empty()) text.insert(0, step.text);
}

void normalize_step(const Replace& step, std::string& text) { text = replace_all(text, step.pattern, step.content); }

}  // namespace

std::string normalize(const Normalizer& normalizer, std::string_view text) {
  std::string result(text);
  for (const auto& step : normalizer) std::visit([&](const auto& chosen) { normalize_step(chosen, result); }, step);
  return result;
}

}  // namespace vqround
