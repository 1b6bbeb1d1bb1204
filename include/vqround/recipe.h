#pragma once

#include <filesystem>
#include <memory>
#include <string>
#include <string_view>

namespace vqround {

struct Settings;

/// The whole description of a run: a preset, and the keys changed since. Every call throws InputError for an
/// unknown name or a value out of range, and then leaves the recipe as it was.
class Recipe {
 public:
  explicit Recipe(std::string_view preset = "default");

  /// Applies a JSON file of keys, nested or dotted, or the recipe within a vqround.json.
  void load(const std::filesystem::path& file);

  /// Sets one key, as in set("grid.bits", "3").
  void set(std::string_view key, std::string_view value);

  /// Every key, in a form that load() reads.
  std::string json() const;

  /// For the library's own use.
  const Settings& settings() const { return *settings_; }

 private:
  std::shared_ptr<const Settings> settings_;
};

}  // namespace vqround
