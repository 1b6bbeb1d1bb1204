#pragma once

#include <ctime>
#include <memory>
#include <string>

namespace jinja {
struct program;  // NOLINT(readability-identifier-naming): the engine chooses the name.
}

namespace vqround {

/// A template in llama.cpp's Jinja engine, which has no limits of its own: see ChatTemplate.
/// Both functions throw the engine's exceptions.
class JinjaTemplate {
 public:
  explicit JinjaTemplate(const std::string& source);

  /// `variables` is a JSON object, and `now` the time that strftime_now() gives.
  std::string render(const std::string& variables, std::time_t now) const;

 private:
  std::shared_ptr<const jinja::program> program_;
};

}  // namespace vqround
