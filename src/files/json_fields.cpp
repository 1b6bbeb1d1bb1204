#include "files/json_fields.h"

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>

#include "base/errors.h"

namespace vqround {
namespace {

bool is_positive(const Json& value) {
  return value.is_number() && value.get<double>() > 0 && std::isfinite(value.get<double>());
}

}  // namespace

JsonFields::JsonFields(const Json& json, std::string origin, std::string remedy)
    : json_(&json), origin_(std::move(origin)), remedy_(std::move(remedy)) {
  if (!json.is_object()) refuse("{} should hold a JSON object: {}", origin_, remedy_);
}

template <class T>
T JsonFields::required(std::string_view key, const std::optional<T>& fallback) const {
  if (!fallback) refuse("{} has no \"{}\": {}", origin_, key, remedy_);
  return *fallback;
}

const Json& JsonFields::at(std::string_view key) const {
  static const Json absent;
  const auto found = json_->find(std::string(key));
  return found == json_->end() ? absent : *found;
}

bool JsonFields::has(std::string_view key) const { return !at(key).is_null(); }

bool JsonFields::is_null(std::string_view key) const { return !has(key) && json_->contains(std::string(key)); }

JsonFields JsonFields::within(std::string_view key) const {
  static const Json empty = Json::object();
  if (has(key) && !at(key).is_object()) wrong(key, "an object");
  return of(has(key) ? at(key) : empty);
}

int64_t JsonFields::size(std::string_view key, std::optional<int64_t> fallback, int64_t least, int64_t most) const {
  if (!has(key)) return required(key, fallback);
  const double value = at(key).is_number() ? at(key).get<double>() : NAN;
  if (value < least || value > most || value != std::floor(value)) {
    wrong(key, strfmt("a whole number from {} to {}", least, most));
  }
  return static_cast<int64_t>(value);
}

double JsonFields::number(std::string_view key, std::optional<double> fallback) const {
  if (!has(key)) return required(key, fallback);
  if (!is_positive(at(key))) wrong(key, "a positive number");
  return at(key);
}

std::vector<double> JsonFields::numbers(std::string_view key, int64_t count) const {
  const Json& list = at(key);
  if (!list.is_array() || std::ssize(list) != count || !std::all_of(list.begin(), list.end(), is_positive)) {
    wrong(key, strfmt("a list of {} positive numbers", count));
  }
  return list;
}

double JsonFields::number_or_zero(std::string_view key) const { return at(key) == 0 ? 0 : number(key, 0); }

bool JsonFields::flag(std::string_view key, std::optional<bool> fallback) const {
  if (!has(key)) return required(key, fallback);
  if (!at(key).is_boolean()) wrong(key, "true or false");
  return at(key);
}

std::string JsonFields::text(std::string_view key, const std::optional<std::string>& fallback) const {
  if (!has(key)) return required(key, fallback);
  if (!at(key).is_string()) wrong(key, "a string");
  return at(key);
}

const Json& JsonFields::one_of(std::string_view key, const std::vector<Json>& allowed) const {
  if (std::ranges::find(allowed, at(key)) != allowed.end()) return at(key);
  std::vector<std::string> texts;
  for (const Json& choice : allowed) {
    if (!choice.is_null()) texts.push_back(json_line(choice));
  }
  wrong(key, join(texts, " or "));
}

void JsonFields::wrong(std::string_view key, std::string_view allowed) const {
  refuse("{}: \"{}\" is {}, but must be {}; {}", origin_, key,
         quote(at(key).is_string() ? at(key).get<std::string>() : json_line(at(key))), allowed, remedy_);
}

}  // namespace vqround
