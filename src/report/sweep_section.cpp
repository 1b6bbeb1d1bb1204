#include "report/sweep_section.h"

#include <cmath>
#include <map>
#include <set>

#include "report/chart.h"
#include "report/html.h"

namespace vqround {
namespace {

/// One measure, by d and then by k.
using SweepValues = std::map<double, std::map<double, double>>;

double codewords_of(const RunFiles& run) { return number_at(run.record, "recipe/codebook/size"); }
double dimension_of(const RunFiles& run) { return number_at(run.record, "recipe/codebook/dim"); }

bool is_sweep(const std::vector<RunFiles>& runs) {
  std::set<std::pair<double, double>> points;
  std::set<std::string> rests;
  for (const RunFiles& run : runs) {
    if (!std::isfinite(codewords_of(run)) || !std::isfinite(dimension_of(run))) return false;
    points.emplace(codewords_of(run), dimension_of(run));
    Json rest = run.record["recipe"];
    rest["codebook"].erase("size");
    rest["codebook"].erase("dim");
    rests.insert(text_at(run.trace, "model") + json_line(rest));
  }
  return points.size() > 1 && rests.size() == 1;
}

std::string sweep_figure(const std::string& measure, const SweepValues& values) {
  std::set<double> sizes;
  std::vector<Series> lines;
  std::vector<std::vector<std::string>> rows = {{"k"}};
  for (const auto& [dim, by_size] : values) {
    rows[0].push_back("d = " + short_number(dim));
    Series& line = lines.emplace_back(Series{rows[0].back(), {}, {}, lines.size()});
    for (const auto& [size, value] : by_size) {
      sizes.insert(line.x.emplace_back(size));
      line.y.push_back(value);
    }
  }
  for (const double size : sizes) {
    auto& row = rows.emplace_back(1, short_number(size));
    for (const auto& [dim, by_size] : values)
      row.push_back(short_number(by_size.contains(size) ? by_size.at(size) : NAN));
  }
  return "<div>" + line_chart(measure, {"codewords k", Axis::Kind::powers_of_two}, {""}, lines) + "<figure>" +
         html_table(rows, 1) + "</figure></div>\n";
}

}  // namespace

std::string sweep_section(const std::vector<RunFiles>& runs) {
  if (!is_sweep(runs)) return "";
  std::map<std::string, SweepValues> measures;
  for (const RunFiles& run : runs) {
    const auto add = [&](const std::string& measure, double value) {
      if (std::isfinite(value)) measures[measure][dimension_of(run)][codewords_of(run)] = value;
    };
    for (const Json& eval : list_at(run.record, "eval"))
      add("Perplexity on " + text_at(eval, "data"), number_at(eval, "perplexity"));
    add("Validation KL", number_at(run.record, "validation/kl_after"));
    const std::vector<double> losses = numbers_at(run.trace, "history/loss");
    if (measures.empty() || measures.contains("Last loss")) add("Last loss", losses.empty() ? NAN : losses.back());
  }
  std::string body;
  for (const auto& [measure, values] : measures) body += sweep_figure(measure, values);
  return html_section("Codebook size and vector dimension", "The runs differ only in k and d. Lower is better.", body);
}

}  // namespace vqround
