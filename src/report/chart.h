#pragma once

#include <string>
#include <vector>

namespace vqround {

struct Series {
  std::string name;
  std::vector<double> x, y;
  size_t colour = 0;
};

struct Axis {
  std::string label;
  enum class Kind { linear, from_zero, logarithmic, powers_of_two } kind = Kind::linear;
};

/// A figure of lines as inline SVG, with a legend. Points that an axis cannot show are left out.
/// Empty if that leaves none.
std::string line_chart(const std::string& title, const Axis& x, const Axis& y, const std::vector<Series>& series);

/// The same as a file of its own, on white.
std::string chart_file(const std::string& title, const Axis& x, const Axis& y, const std::vector<Series>& series);

}  // namespace vqround
