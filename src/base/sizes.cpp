#include "base/sizes.h"

#include <charconv>
#include <cmath>

#include "base/strings.h"

namespace vqround {

std::optional<uint64_t> parse_size(std::string_view text) {
  text = trim(text);
  double number = 0;
  const char* end = std::from_chars(text.begin(), text.end(), number).ptr;
  std::string unit = ascii_lower(trim({end, text.end()}));
  if (unit.ends_with('b')) unit.pop_back();
  const bool is_binary = unit.size() == 2 && unit[1] == 'i';
  const size_t power = unit.empty() ? 0 : std::string_view("kmgt").find(unit[0]) + 1;
  number *= std::pow(is_binary ? 1024 : 1000, power);
  if (unit.size() != (power == 0 ? 0 : is_binary ? 2 : 1) || !(number >= 1e3 && number < 1e18)) return std::nullopt;
  return static_cast<uint64_t>(std::llround(number));
}

std::string size_rounded_up(uint64_t bytes) {
  double step = 1;
  for (; bytes > 999; step *= 10) bytes = (bytes + 9) / 10;
  const double size = static_cast<double>(bytes) * step;
  if (size >= 1e9) return strfmt("{:g}GB", size / 1e9);
  return size >= 1e6 ? strfmt("{:g}MB", size / 1e6) : strfmt("{:g}kB", size / 1e3);
}

}  // namespace vqround
