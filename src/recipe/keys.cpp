#include "recipe/keys.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "recipe/key_values.h"

namespace vqround {
namespace {

/// Takes the declarations of one struct of options. The type of a member decides which values its key takes, unless
/// the declaration names a kind of its own.
template <class Options>
class Declarations {
 public:
  explicit Declarations(std::vector<Key>& keys) : keys_(keys) {}

  void add(const KeyText& text, bool Options::* member) { declare(text, member, on_off); }
  void add(const KeyText& text, std::optional<bool> Options::* member) { declare(text, member, on_off_or_auto); }
  void add(const KeyText& text, double Options::* member, double least, double most) {
    declare(text, member, real, least, most);
  }
  void add(const KeyText& text, int64_t Options::* member, int64_t least, int64_t most) {
    declare(text, member, whole, least, most);
  }
  void add(const KeyText& text, std::optional<int64_t> Options::* member, int64_t least, int64_t most) {
    declare(text, member, whole_or_auto, least, most);
  }
  template <class Enum>
  void add(const KeyText& text, Enum Options::* member, const std::vector<std::string>& names) {
    declare(text, member, choice<Enum>, names);
  }
  void data_name(const KeyText& text, auto member) { declare(text, member, vqround::data_name); }
  void group_size(const KeyText& text, auto member) { declare(text, member, vqround::group_size); }
  void mean_width(const KeyText& text, auto member) { declare(text, member, vqround::mean_width); }
  void grid_type(const KeyText& text, auto member) { declare(text, member, vqround::grid_type); }
  void layer_patterns(const KeyText& text, auto member) { declare(text, member, vqround::layer_patterns); }
  void type_list(const KeyText& text, auto member) { declare(text, member, vqround::type_list); }
  // These two set several members.
  void head_type(const KeyText& text) { declare(text, std::identity(), vqround::head_type); }
  void output_limit(const KeyText& text) { declare(text, std::identity(), vqround::output_limit); }

 private:
  void declare(const KeyText& text, auto member, auto kind, const auto&... limits) {
    const auto field = [member](auto& settings) -> auto& { return std::invoke(member, part_of<Options>(settings)); };
    Key key = kind(field, limits...);
    key.name = Options::section.empty() ? text.name : strfmt("{}.{}", Options::section, text.name);
    key.flag = text.flag;
    key.help = text.help;
    key.since = text.since;
    key.address = [field](const Settings& settings) -> const void* { return &field(settings); };
    const auto before = std::ranges::find(keys_, text.follows, &Key::name);
    keys_.insert(before == keys_.end() ? before : before + 1, std::move(key));
  }

  std::vector<Key>& keys_;
};

std::vector<Key> declare_keys() {
  std::vector<Key> keys;
  const auto declare = [&]<class Options>(const Options& /*part*/) {
    Declarations<Options> declarations(keys);
    Options::declare_keys(declarations);
  };
  const Settings settings;
  std::apply([&](const auto&... parts) { (declare(parts), ...); }, Settings::parts(settings));
  return keys;
}

void check_integer_widths(const Settings& settings) {
  const auto check = [](const char* key, double bits, const char* others = "") {
    if (bits <= 4 || bits >= 8) return;
    refuse("{} is {}, but an integer grid takes 2, 3, 4 or 8{}: for up to 6 bits, use --format gguf or mlx", key, bits,
           others);
  };
  check("grid.bits (--bits)", static_cast<double>(settings.grid.bits) + settings.mix.extra_bits,
        ", or a mean between 2 and 4");
  for (const LayerPattern& rule : settings.mix.patterns)
    check("a width in grid.layer_bits", static_cast<double>(rule.bits));
}

void check_affine_grid(const Settings& settings) {
  const int64_t size = settings.grid.group_size;
  if (size != 0 && size != 32 && size != 64 && size != 128)
    refuse("--group-size is {}, but MLX takes 32, 64 or 128", size);
  if (settings.grid.symmetric) refuse("MLX's grid has an offset for each group: leave out --sym");
  if (settings.clipping.epochs > 0) refuse("clipping.epochs cannot learn the ranges of MLX's grid: use another preset");
  if (settings.mix.head) refuse("MLX has none of llama.cpp's types: set grid.head to auto or float");
}

void check_grid_type(const Settings& settings) {
  const GridOptions& grid = settings.grid;
  if (grid.traits().is_affine()) return check_affine_grid(settings);
  if (grid.traits().is_configurable() && !settings.is_type_open) check_integer_widths(settings);
  if (grid.traits().is_configurable()) return;
  const std::string_view name = traits_of(grid.type).name;
  if (grid.group_size > 0 || grid.symmetric) {
    refuse("{} has its own groups and levels: leave out --group-size and --sym, or use --type int", name);
  }
  if (settings.clipping.epochs > 0) {
    refuse("clipping.epochs learns the ranges of integer grids, not of {}: use --type int, or another preset", name);
  }
  if (settings.mix.extra_bits > 0 && grid.type != k_type(grid.bits)) {
    refuse("a mean of {} bits does not start from {}: leave out --bits, or give --format gguf in place of --type",
           grid.bits + settings.mix.extra_bits, name);
  }
  const auto sets_width = [](const LayerPattern& rule) { return rule.bits != LayerPattern::float_bits; };
  if (std::ranges::any_of(settings.mix.patterns, sets_width) && !grid.traits().is_ggml()) {
    refuse("{} has one width: give only float in grid.layer_bits, or use --type int", name);
  }
}

void check_size(const Settings& settings) {
  const MixOptions& mix = settings.mix;
  if (!mix.has_size()) return;
  if (mix.extra_bits > 0) refuse("--size and a fraction in --bits are two ways to mix widths: leave out one");
  if (settings.is_type_open || settings.grid.traits().is_ggml()) return;
  if (!settings.grid.traits().is_configurable()) {
    refuse("{} has one size: leave out --size, or use --type int", traits_of(settings.grid.type).name);
  }
  if (mix.named_size) {
    refuse(
        "{} is a mix of llama.cpp's types, and this recipe asks for an integer grid: give --size in bytes, as in 4.2GB",
        mix.named_size->name);
  }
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
  check_grid_type(settings);
  check_size(settings);
  const InitOptions& init = settings.init;
  if (settings.tune.rounding == Learned::fixed && settings.tune.scale_rate == 0 && settings.tune.gain_rate == 0) {
    refuse("tune.rounding=fixed leaves nothing to tune: set tune.scale_rate or tune.gain_rate, or tune.rounding=none");
  }
  if (init.compensate && init.drift > 0 && init.inputs != Inputs::quantized_model) {
    refuse("init.drift is {}, but it needs quantized inputs: set init.inputs=quantized or init.drift=0", init.drift);
  }
  if (init.compensate && init.sweeps > 0 && init.remainder == Remainder::paper) {
    refuse("init.remainder=paper cannot be used with init.sweeps: set init.sweeps=0, or choose another remainder");
  }
  if (init.compensate && settings.clipping.epochs > 0) {
    refuse("clipping.epochs and init.compensate cannot be combined: set init.compensate=false or clipping.epochs=0");
  }
  if (settings.calibration.tune_share + settings.calibration.validation_share >= 1) {
    refuse("calibration.tune_share and calibration.validation_share leave no window to initialize on: lower one");
  }
}

}  // namespace vqround
