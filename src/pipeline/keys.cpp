#include "pipeline/keys.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <nlohmann/json.hpp>
#include <optional>

#include "base/errors.h"

namespace vqround {
namespace {

/// Where a key's value lives.
template <class T>
using Field = T& (*)(Settings&);

/// A key without its name and help.
template <class T>
Key value_of(
    Field<T> field, std::string allowed, const std::function<std::optional<T>(const Json&)>& read,
    const std::function<Json(const T&)>& write = [](const T& value) { return Json(value); }) {
  const auto get = [=](const Settings& settings) {
    Settings copy = settings;
    return write(field(copy));
  };
  const auto set = [=](Settings& settings, const Json& json) {
    const std::optional<T> value = read(json);
    if (value) field(settings) = *value;
    return value.has_value();
  };
  return {"", "", "", std::move(allowed), get, set};
}

std::optional<double> number_within(const Json& json, double least, double most) {
  double value = json.is_number() ? json.get<double>() : NAN;
  if (json.is_string()) {
    const std::string_view text = trim(json.get_ref<const std::string&>());
    if (std::from_chars(text.begin(), text.end(), value).ptr != text.end()) return {};
  }
  return value >= least && value <= most ? std::optional(value) : std::nullopt;
}

std::optional<int64_t> whole_within(const Json& json, int64_t least, int64_t most) {
  const std::optional<double> value = number_within(json, least, most);
  return value && *value == std::floor(*value) ? std::optional<int64_t>(*value) : std::nullopt;
}

Key real(Field<double> field, double least, double most) {
  return value_of<double>(field, strfmt("{} to {}", least, most),
                          [=](const Json& json) { return number_within(json, least, most); });
}

Key whole(Field<int64_t> field, int64_t least, int64_t most) {
  return value_of<int64_t>(field, strfmt("a whole number, {} to {}", least, most),
                           [=](const Json& json) { return whole_within(json, least, most); });
}

Key bit_width(Field<int64_t> field) {
  return value_of<int64_t>(field, "2, 3, 4 or 8", [](const Json& json) {
    const std::optional<int64_t> bits = whole_within(json, 2, 8);
    return bits <= 4 || bits == 8 ? bits : std::nullopt;
  });
}

Key group_size(Field<int64_t> field) {
  return value_of<int64_t>(field, "0 (or -1), or a divisor of every layer's inputs", [](const Json& json) {
    const std::optional<int64_t> size = whole_within(json, -1, 1 << 24);
    return size == -1 ? 0 : size;
  });
}

Key on_off(Field<bool> field) {
  return value_of<bool>(field, "true or false", [](const Json& json) -> std::optional<bool> {
    const std::string word = json.is_string() ? ascii_lower(trim(json.get<std::string>())) : json_line(json);
    if (word == "true" || word == "1") return true;
    if (word == "false" || word == "0") return false;
    return {};
  });
}

Key data_name(Field<std::string> field) {
  return value_of<std::string>(field, "c4, wikitext2, self or a file",
                               [](const Json& json) -> std::optional<std::string> {
                                 if (!json.is_string() || json.get_ref<const std::string&>().empty()) return {};
                                 return json.get<std::string>();
                               });
}

/// `names` are in the order of the enumerators.
template <class Enum>
Key choice(Field<Enum> field, const std::vector<std::string>& names) {
  const auto read = [=](const Json& json) -> std::optional<Enum> {
    const auto found = std::ranges::find(names, json.is_string() ? ascii_lower(trim(json.get<std::string>())) : "");
    return found == names.end() ? std::nullopt : std::optional(static_cast<Enum>(found - names.begin()));
  };
  return value_of<Enum>(field, join(names, " or "), read,
                        [=](Enum value) { return Json(names[static_cast<size_t>(value)]); });
}

std::vector<Key> declare_keys() {
  std::vector<Key> keys;
  const auto add = [&](const char* name, const char* flag, Key key, const char* help) {
    key.name = name;
    key.flag = flag;
    key.help = help;
    keys.push_back(std::move(key));
  };
// A key is named after its member of Settings.
#define KEY(member, flag, help, kind, ...)                                                                          \
  add(#member, flag, kind(+[](Settings& settings) -> auto& { return settings.member; } __VA_OPT__(, ) __VA_ARGS__), \
      help)
  constexpr int64_t many = 1 << 24;

  KEY(grid.bits, "--bits", "Bits of each weight", bit_width);
  KEY(grid.group_size, "--group-size", "Weights that share a scale; 0 is a whole row", group_size);
  KEY(grid.symmetric, "--sym", "Fix every zero point at the middle code", on_off);
  KEY(grid.search, "", "Narrow each grid where that lowers the error, instead of spanning min to max", on_off);

  KEY(calibration.data, "--calib", "Calibration text; self is sampled from the model", data_name);
  KEY(calibration.samples, "--samples", "Windows of text that the whole run may read", whole, 1, 1 << 20);
  KEY(calibration.seqlen, "--seqlen", "Tokens in a window; falls to the model's limit", whole, 2, 1 << 20);
  KEY(calibration.tune_share, "", "Share of the windows kept for tuning; at 0 it reuses initialization's", real, 0,
      0.9);
  KEY(calibration.validation_share, "", "Share kept to score tuning and keep its best state; at 0 the last is kept",
      real, 0, 0.5);

  KEY(init.compensate, "", "Spread each column's rounding error over the later ones, as GPTQ does", on_off);
  KEY(init.inputs, "", "Which model's activations give the Hessians", choice, {"float", "quantized"});
  KEY(init.damping, "", "Share of a Hessian's mean diagonal added to its diagonal; rises by itself if need be", real, 0,
      100);
  KEY(init.order, "", "Round the columns with the largest inputs first", on_off);
  KEY(init.drift, "", "How much of the earlier layers' error each layer corrects", real, 0, 1);
  KEY(init.balance, "", "Weigh each token's error relative to its residual stream", on_off);
  KEY(init.sweeps, "", "Passes that round each column again, given all the others", whole, 0, 100);
  KEY(init.remainder, "", "Where a weight's soft rounding starts", choice, {"fraction", "paper", "optimum"});

  KEY(codebook.size, "-k,--codebook-size", "Codewords in each layer's codebook", whole, 1, 65536);
  KEY(codebook.dim, "-d,--vector-dim", "Weights in a vector", whole, 1, 65536);
  KEY(codebook.iterations, "", "Iterations of k-means", whole, 1, 10000);
  KEY(codebook.signs, "", "Cluster within sign patterns, where k is at least 2^d", on_off);
  KEY(codebook.keep_remainder, "", "Keep each weight's own remainder, and tune the codebook as an offset", on_off);

  KEY(tune.rounding, "", "What is learned", choice, {"none", "codebook"});
  KEY(tune.steps, "--steps", "Tuning steps, of one window each", whole, 0, many);
  KEY(tune.rate, "", "Adam's learning rate", real, 0, 1000);
  KEY(tune.temperature, "", "Temperature of the distillation loss", real, 0.01, 100);
  KEY(tune.regularizer, "", "Weight of the term that pushes each rounding to 0 or 1", real, 0, 1000);
  KEY(tune.adaptive, "", "Fit the rate to the steps and the model's width, and the regularizer to the loss's gradient",
      on_off);
  KEY(tune.warmup, "", "Share of the steps without the regularizer, over which an adaptive rate rises", real, 0, 1);
  KEY(tune.beta_start, "", "The regularizer's exponent at the first step", real, 1, 100);
  KEY(tune.beta_end, "", "The regularizer's exponent at the last step", real, 1, 100);
  KEY(tune.straight_through, "", "Run the model with hard weights while tuning, and take the gradient of the soft ones",
      on_off);
  KEY(tune.harden, "", "Fix the most decided weights on a schedule, instead of all at the end", on_off);
  KEY(tune.soft_share, "", "Share of the weights that is soft when that schedule starts", real, 0, 1);
  KEY(tune.precision, "", "Operands of matrix products; auto is bf16 where the hardware has it", choice,
      {"auto", "fp32", "bf16"});

  KEY(seed, "--seed", "Seed of every random choice", whole, 0, (int64_t{1} << 53) - 1);
#undef KEY
  return keys;
}

}  // namespace

const std::vector<Key>& recipe_keys() {
  static const std::vector<Key> keys = declare_keys();
  return keys;
}

std::string value_text(const Key& key, const Settings& settings) {
  const Json value = key.get(settings);
  if (value.is_number_float()) return strfmt("{}", value.get<double>());
  return value.is_string() ? value.get<std::string>() : json_line(value);
}

void check_settings(const Settings& settings) {
  const InitOptions& init = settings.init;
  if (init.compensate && init.drift > 0 && init.inputs != Inputs::quantized_model) {
    refuse("init.drift is {}, but float inputs do not drift: set init.inputs=quantized or init.drift=0", init.drift);
  }
  if (init.compensate && init.sweeps > 0 && init.remainder == Remainder::paper) {
    refuse("init.remainder=paper has no place for init.sweeps: set that to 0, or choose another remainder");
  }
  if (settings.calibration.tune_share + settings.calibration.validation_share >= 1) {
    refuse("calibration.tune_share and calibration.validation_share leave no window to initialize on: lower one");
  }
}

}  // namespace vqround
