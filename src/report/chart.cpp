#include "report/chart.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "base/strings.h"
#include "report/html.h"

namespace vqround {
namespace {

/// Colours that stay apart for colour-blind readers (Okabe and Ito's, with grey and violet for yellow and black).
constexpr std::array colours = {"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c8c8c", "#7b4fc9"};
constexpr double chart_width = 550, chart_height = 290, plot_left = 64, plot_right = 530, plot_top = 12,
                 plot_bottom = 246;

/// From an axis's values to pixels.
class Ruler {
 public:
  Ruler(Axis::Kind kind, double from, double to) : kind_(kind), from_(from), to_(to) {
    if (kind == Axis::Kind::from_zero) include(0);
  }

  bool shows(double value) const { return std::abs(warped(value)) < 1e30; }

  void include(double value) {
    least_ = std::min(least_, warped(value));
    most_ = std::max(most_, warped(value));
  }

  /// Widens the range a little, so that no point lies on its edge.
  void settle() {
    const double margin =
        most_ - least_ > 1e-9 * std::abs(most_) + 1e-30 ? 0.04 * (most_ - least_) : 0.5 + 0.05 * std::abs(most_);
    if (kind_ != Axis::Kind::from_zero || least_ < 0) least_ -= margin;
    most_ += margin;
  }

  double pixel(double value) const { return std::lerp(from_, to_, (warped(value) - least_) / (most_ - least_)); }

  std::vector<double> ticks() const {
    if (kind_ == Axis::Kind::powers_of_two) return even_ticks(std::ceil((most_ - least_) / 9), 2);
    if (kind_ == Axis::Kind::logarithmic && most_ - least_ > 2) return even_ticks(std::ceil((most_ - least_) / 6), 10);
    if (kind_ == Axis::Kind::logarithmic && most_ - least_ > 1) return ticks_at_1_2_5();
    const double least = is_warped() ? std::pow(10, least_) : least_;
    const double most = is_warped() ? std::pow(10, most_) : most_;
    const double rough = (most - least) / 6;
    const double power = std::pow(10, std::floor(std::log10(rough)));
    const double step = power * (rough > 5 * power ? 10 : rough > 2 * power ? 5 : 2);
    std::vector<double> values;
    for (auto i = std::llround(std::ceil(least / step)); i * step <= most; ++i) values.push_back(i * step);
    return values;
  }

 private:
  bool is_warped() const { return kind_ == Axis::Kind::logarithmic || kind_ == Axis::Kind::powers_of_two; }

  double warped(double value) const {
    if (!is_warped()) return value;
    return kind_ == Axis::Kind::logarithmic ? std::log10(value) : std::log2(value);
  }

  std::vector<double> even_ticks(double step, double base) const {
    std::vector<double> values;
    for (auto i = std::llround(std::ceil(least_ / step)); i * step <= most_; ++i)
      values.push_back(std::pow(base, i * step));
    return values;
  }

  std::vector<double> ticks_at_1_2_5() const {
    std::vector<double> values;
    for (auto decade = std::llround(std::floor(least_)); decade <= most_; ++decade) {
      for (const double digit : {1, 2, 5}) {
        const double value = digit * std::pow(10, decade);
        if (warped(value) >= least_ && warped(value) <= most_) values.push_back(value);
      }
    }
    return values;
  }

  Axis::Kind kind_;
  double from_, to_;
  double least_ = INFINITY, most_ = -INFINITY;
};

std::string draw_axes(const Axis& x_axis, const Axis& y_axis, const Ruler& x, const Ruler& y) {
  std::string svg;
  const auto line = [&](double x1, double y1, double x2, double y2) {
    svg += strfmt(R"(<line x1="{:.1f}" y1="{:.1f}" x2="{:.1f}" y2="{:.1f}"/>)", x1, y1, x2, y2);
  };
  const auto text = [&](double at_x, double at_y, const char* anchor, const std::string& words, const char* more = "") {
    svg +=
        strfmt(R"(<text x="{:.1f}" y="{:.1f}" text-anchor="{}"{}>{}</text>)", at_x, at_y, anchor, more, escaped(words));
  };
  for (const double tick : x.ticks()) {
    line(x.pixel(tick), plot_top, x.pixel(tick), plot_bottom);
    text(x.pixel(tick), plot_bottom + 16, "middle", short_number(tick));
  }
  for (const double tick : y.ticks()) {
    line(plot_left, y.pixel(tick), plot_right, y.pixel(tick));
    text(plot_left - 6, y.pixel(tick) + 4, "end", short_number(tick));
  }
  text((plot_left + plot_right) / 2, chart_height - 8, "middle", x_axis.label);
  text(-(plot_top + plot_bottom) / 2, 12, "middle", y_axis.label, R"svg( transform="rotate(-90)")svg");
  return svg;
}

std::string draw_series(const Series& series, const Ruler& x, const Ruler& y) {
  constexpr size_t most_dots = 40;
  const char* colour = colours[series.colour % colours.size()];
  std::string points, dots;
  for (size_t i = 0; i < series.x.size(); ++i) {
    points += strfmt("{:.1f},{:.1f} ", x.pixel(series.x[i]), y.pixel(series.y[i]));
    if (series.x.size() > most_dots) continue;
    dots += strfmt(R"(<circle cx="{:.1f}" cy="{:.1f}" r="2.5" fill="{}"><title>{}: {}</title></circle>)",
                   x.pixel(series.x[i]), y.pixel(series.y[i]), colour, short_number(series.x[i]),
                   short_number(series.y[i]));
  }
  return strfmt(R"(<polyline points="{}" fill="none" stroke="{}" stroke-width="1.6"{}/>{})", points, colour,
                series.colour < colours.size() ? "" : R"( stroke-dasharray="5 3")", dots);
}

/// The elements of a chart, and the series that have a point in it.
std::pair<std::string, std::vector<Series>> draw_chart(const Axis& x_axis, const Axis& y_axis,
                                                       const std::vector<Series>& series) {
  Ruler x(x_axis.kind, plot_left, plot_right);
  Ruler y(y_axis.kind, plot_bottom, plot_top);
  std::vector<Series> shown;
  for (const Series& all : series) {
    Series some = {all.name, {}, {}, all.colour};
    for (size_t i = 0; i < std::min(all.x.size(), all.y.size()); ++i) {
      if (!x.shows(all.x[i]) || !y.shows(all.y[i])) continue;
      x.include(some.x.emplace_back(all.x[i]));
      y.include(some.y.emplace_back(all.y[i]));
    }
    if (!some.x.empty()) shown.push_back(std::move(some));
  }
  if (shown.empty()) return {};
  x.settle();
  y.settle();
  std::string svg = draw_axes(x_axis, y_axis, x, y);
  for (const Series& one : shown) svg += draw_series(one, x, y);
  return {svg, shown};
}

}  // namespace

std::string chart_file(const std::string& title, const Axis& x_axis, const Axis& y_axis,
                       const std::vector<Series>& series) {
  constexpr double line_height = 16;
  auto [svg, shown] = draw_chart(x_axis, y_axis, series);
  if (shown.empty()) return "";
  double bottom = chart_height;
  for (const Series& one : shown) {
    bottom += line_height;
    svg += strfmt(R"(<circle cx="{}" cy="{}" r="4" fill="{}"/><text x="{}" y="{}">{}</text>)", plot_left, bottom - 12,
                  colours[one.colour % colours.size()], plot_left + 10, bottom - 8, escaped(one.name));
  }
  return strfmt(
      R"(<svg xmlns="http://www.w3.org/2000/svg" width="{0}" height="{1}" viewBox="0 0 {0} {1}" role="img">)"
      R"(<title>{2}</title><style>text {{ font: 12px sans-serif; fill: #444; }} line {{ stroke: #ddd; }}</style>)"
      R"(<rect width="100%" height="100%" fill="#fff"/>{3}</svg>)"
      "\n",
      chart_width, bottom, escaped(title), svg);
}

std::string line_chart(const std::string& title, const Axis& x_axis, const Axis& y_axis,
                       const std::vector<Series>& series) {
  const auto [svg, shown] = draw_chart(x_axis, y_axis, series);
  if (shown.empty()) return "";
  std::string legend;
  for (const Series& one : shown) {
    legend += strfmt(R"(<span><i style="background:{}"></i>{}</span>)", colours[one.colour % colours.size()],
                     escaped(one.name));
  }
  return strfmt(
      R"(<figure><figcaption>{0}</figcaption><svg viewBox="0 0 {1} {2}" role="img" aria-label="{0}">{3}</svg>)"
      R"(<div class="legend">{4}</div></figure>)"
      "\n",
      escaped(title), chart_width, chart_height, svg, legend);
}

}  // namespace vqround
