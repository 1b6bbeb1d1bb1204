#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "files/json.h"

namespace vqround {

/// Typed access to the fields of one JSON object. A null counts as absent, and an absent field takes the fallback.
/// Every accessor throws InputError for a value of the wrong type, or an absent one without a fallback.
class JsonFields {
 public:
  /// `json` must outlive this. Messages start with `origin` and end with `remedy`.
  JsonFields(const Json& json, std::string origin, std::string remedy);

  const Json& json() const { return *json_; }
  const std::string& origin() const { return origin_; }

  /// Null if the field is absent.
  const Json& at(std::string_view key) const;
  bool has(std::string_view key) const;
  /// Whether the field is there with the value null, which some configs tell apart from an absent one.
  bool is_null(std::string_view key) const;

  /// The fields of an inner object; none if it is absent.
  JsonFields within(std::string_view key) const;
  /// The fields of another object, with the same messages.
  JsonFields of(const Json& other) const { return {other, origin_, remedy_}; }

  int64_t size(std::string_view key, std::optional<int64_t> fallback = {}, int64_t least = 1,
               int64_t most = 1 << 24) const;
  /// A finite number above zero, and a list of `count` such numbers.
  double number(std::string_view key, std::optional<double> fallback = {}) const;
  std::vector<double> numbers(std::string_view key, int64_t count) const;
  /// The same, where zero is allowed and stands for an absent field too.
  double number_or_zero(std::string_view key) const;
  bool flag(std::string_view key, std::optional<bool> fallback = {}) const;
  std::string text(std::string_view key, const std::optional<std::string>& fallback = {}) const;

  /// The field's value, which must be one of `allowed`. A null among those allows an absent field.
  const Json& one_of(std::string_view key, const std::vector<Json>& allowed) const;

  /// Throws InputError, with the field's value and the words for what is `allowed`.
  [[noreturn]] void wrong(std::string_view key, std::string_view allowed) const;

 private:
  template <class T>
  T required(std::string_view key, const std::optional<T>& fallback) const;

  const Json* json_;
  std::string origin_;
  std::string remedy_;
};

}  // namespace vqround
