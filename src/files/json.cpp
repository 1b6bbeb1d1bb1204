#include "files/json.h"

#include <algorithm>
#include <limits>
#include <map>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "files/json_dialect.h"
#include "files/text_file.h"

namespace vqround {
namespace {

using JsonEvents = nlohmann::json_sax<nlohmann::json>;

/// The library's account of a syntax error, without its error number, its position and its echo of the input.
std::string_view syntax_cause(std::string_view message) {
  message = message.substr(0, message.find("; last read"));
  const size_t dash = message.find(" - ");
  return dash == std::string_view::npos ? "a number is out of range" : message.substr(dash + 3);
}

/// "line 3, column 14" for the last character of `text`. The line is left out if `whole` has only one.
std::string place_in_text(std::string_view text, std::string_view whole) {
  const size_t column = std::max<size_t>(text.size() - (text.rfind('\n') + 1), 1);
  if (whole.find('\n') == std::string_view::npos) return strfmt("column {}", column);
  return strfmt("line {}, column {}", std::count(text.begin(), text.end(), '\n') + 1, column);
}

void fill_object(nlohmann::json& object, std::vector<std::string>& keys, std::vector<nlohmann::json>& values) {
  for (size_t i = 0; i < keys.size(); ++i) object[std::move(keys[i])] = std::move(values[i]);
}

/// Json's own insertion searches all earlier keys, and copies all earlier values when it grows.
void fill_object(Json& object, std::vector<std::string>& keys, std::vector<Json>& values) {
  Json::object_t::Container& members = object.get_ref<Json::object_t&>();
  members.reserve(keys.size());
  std::map<std::string_view, size_t> places;
  for (size_t i = 0; i < keys.size(); ++i) {
    const auto [place, is_new] = places.try_emplace(keys[i], members.size());
    if (is_new) members.emplace_back(keys[i], nullptr);
    members[place->second].second = std::move(values[i]);
  }
}

/// Builds a Value from the parser's events, within the limits.
template <class Value>
class JsonBuilder final : public JsonEvents {
 public:
  JsonBuilder(const StrictJson& source, std::string_view origin) : source_(source), origin_(origin), open_(1) {}

  Value take() { return std::move(open_.front().values.front()); }

  bool null() override {
    constexpr double infinity = std::numeric_limits<double>::infinity();
    const StrictJson::Literal literal = source_.nulls.at(nulls_seen_++);
    if (literal == StrictJson::Literal::null) return add(nullptr);
    if (literal == StrictJson::Literal::nan) return add(std::numeric_limits<double>::quiet_NaN());
    return add(literal == StrictJson::Literal::infinity ? infinity : -infinity);
  }
  bool boolean(bool value) override { return add(value); }
  bool number_integer(number_integer_t value) override { return add(value); }
  bool number_unsigned(number_unsigned_t value) override { return add(value); }
  bool number_float(number_float_t value, const string_t& /*spelling*/) override { return add(value); }
  bool string(string_t& value) override { return add(value); }
  bool binary(binary_t& /*value*/) override { return false; }

  bool start_object(size_t /*size*/) override { return open(); }
  bool key(string_t& name) override {
    open_.back().keys.push_back(name);
    return true;
  }
  bool end_object() override {
    Value object = Value::object();
    fill_object(object, open_.back().keys, open_.back().values);
    open_.pop_back();
    return add(std::move(object));
  }

  bool start_array(size_t /*size*/) override { return open(); }
  bool end_array() override {
    Value array = Value::array();
    array.template get_ref<typename Value::array_t&>().swap(open_.back().values);
    open_.pop_back();
    return add(std::move(array));
  }

  bool parse_error(size_t position, const std::string& /*token*/, const nlohmann::json::exception& error) override {
    const std::string_view text = source_.text;
    refuse("{} is not valid JSON at {}: {}; correct the text there", origin_,
           place_in_text(text.substr(0, position), text), syntax_cause(error.what()));
  }

 private:
  struct Container {
    std::vector<std::string> keys;
    std::vector<Value> values;
  };

  bool open() {
    if (open_.size() > json_depth_limit) {
      refuse("{} nests deeper than the limit of {} levels; check that it is the right file", origin_, json_depth_limit);
    }
    open_.emplace_back();
    return true;
  }

  bool add(Value value) {
    if (++values_seen_ > json_value_limit) {
      refuse("{} holds more than the limit of {} JSON values; use a smaller file", origin_, json_value_limit);
    }
    open_.back().values.push_back(std::move(value));
    return true;
  }

  const StrictJson& source_;
  std::string_view origin_;
  std::vector<Container> open_;  ///< Unfinished containers; the first receives the document.
  size_t nulls_seen_ = 0;
  size_t values_seen_ = 0;
};

template <class Value>
Value build_json(std::string_view text, std::string_view origin) {
  if (text.size() > json_size_limit) {
    refuse("{} is larger than the limit of {} for JSON; use a smaller file", origin, human_bytes(json_size_limit));
  }
  if (trim(text).empty()) refuse("{} is empty, but should hold JSON; check that it was saved whole", origin);
  const StrictJson strict = to_strict_json(text);
  JsonBuilder<Value> builder(strict, origin);
  const char* start = strict.text.data();
  nlohmann::json::sax_parse(start, start + strict.text.size(), static_cast<JsonEvents*>(&builder));
  return builder.take();
}

}  // namespace

Json parse_json(std::string_view text, std::string_view origin) { return build_json<Json>(text, origin); }

Json read_json(const std::filesystem::path& file) { return parse_json(read_text(file, json_size_limit), quote(file)); }

nlohmann::json read_large_json(const std::filesystem::path& file) {
  return build_json<nlohmann::json>(read_text(file, json_size_limit), quote(file));
}

std::string json_document(const Json& value) {
  return value.dump(2, ' ', false, Json::error_handler_t::replace) + '\n';
}

std::string json_line(const Json& value) { return value.dump(-1, ' ', false, Json::error_handler_t::replace); }

}  // namespace vqround
