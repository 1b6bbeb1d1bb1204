#include "stages/parts/trace.h"
#include "base/strings.h"
#include "files/pages.h"
#include "report/run_files.h"
#include "rounding/approximation.h"
#include "rounding/matrices.h"

namespace vqround {
namespace {

/// Five digits keep the file small.
double shortened(double value) { return std::isfinite(value) ? std::stod(strfmt("{:.5g}", value)) : value; }

Json shortened(const std::vector<double>& values) {
  Json list = Json::array();
  for (const double value : values) list.push_back(shortened(value));
  return list;
}

Json history_json(const std::vector<History::Point>& points) {
  constexpr int64_t most_points = 2048;
  Json json = Json::object();
  for (int64_t i = 0; i < std::ssize(points); i += ceil_div(std::ssize(points), most_points)) {
    json["step"].push_back(points[i].step);
    json["loss"].push_back(shortened(points[i].loss));
    json["undecided"].push_back(shortened(points[i].undecided));
  }
  return json;
}

Json validation_json(const std::vector<StepRecord>& steps) {
  Json json = Json::object();
  for (const StepRecord& record : steps) {
    if (std::isnan(record.score)) continue;
    json["step"].push_back(record.step);
    json["kl"].push_back(shortened(record.score));
  }
  return json;
}

/// The share of the weights whose code differs from the initial rounding's.
double flipped_share(const Rounded& start, const Rounded& tuned) {
  const Tensor changed = harden(start).codes.ne_(harden(tuned).codes);
  return changed.count_nonzero().item<double>() / static_cast<double>(changed.numel());
}

Json layers_json(const RoundedModel& start, const RoundedModel& result) {
  Json layers = Json::array();
  for (int64_t index = 0; index < start.config().block_count(); ++index) {
    const RoundedBlock first = start.block(index);
    for (const auto& [id, layer] : result.block(index).layers) {
      const Tensor& wanted = first.samples.at(id);
      const auto [grid, codes] =
          harden(layer.map([&](const Tensor& part) { return sample_rows(part, wanted.size(0)); }));
      const Tensor miss = dequantize(codes, grid) - wanted;
      layers.push_back({{"name", start.config().matrix(id).name},
                        {"block", index},
                        {"bits", grid.traits().is_configurable() ? grid.bits : grid.traits().width()},
                        {"type", grid.traits().name},
                        {"error", shortened((miss.norm() / wanted.norm().clamp_min(1e-30)).item<double>())}});
      if (!result.history.empty()) layers.back()["flips"] = shortened(flipped_share(first.layers.at(id), layer));
      release_pages();
    }
  }
  return layers;
}

Json density_json(const ErrorDensity& errors) {
  return {{"limit", errors.limit},
          {"density", shortened(errors.density)},
          {"rms", shortened(errors.root_mean_square)},
          {"largest", shortened(errors.largest)}};
}

/// The paper's figures, for the attention's output projection in the middle block.
Json latent_json(const RoundedModel& start, const Settings& settings, Device device) {
  const int64_t middle = start.config().block_count() / 2;
  const MatrixId id = start.config().blocks[middle].first_writer().id;
  if (!start.grid.options.quantizes(id)) return {};
  const Rounded layer = start.block(id.block).layers.at(id);
  if (!layer.is_soft()) return {};
  const Tensor latent = latent_of(layer.to(device));
  constexpr int64_t most_values = 512;
  const Tensor values = singular_values(latent).slice(0, 0, most_values).to(at::kCPU, at::kDouble);
  Json json = {{"layer", start.config().matrix(id).name},
               {"singular_values",
                shortened({values.const_data_ptr<double>(), values.const_data_ptr<double>() + values.numel()})}};
  for (const auto& [kind, name] :
       {std::pair(Learned::codebook, "codebook"), {Learned::lora, "low-rank"}, {Learned::kronecker, "Kronecker"}}) {
    const Approximation fit = approximate(latent, kind, settings.codebook, settings.seed);
    json["forms"].push_back({{"name", name},
                             {"parameters", fit.parameters},
                             {"latent", density_json(fit.latent)},
                             {"rounding", density_json(fit.rounding)}});
  }
  return json;
}

}  // namespace

std::string trace(const std::string& model, const Settings& settings, const RoundedModel& start,
                  const RoundedModel& result, Device device) {
  Json json = {{"version", trace_version},
               {"model", model},
               {"history", history_json(result.history)},
               {"validation", validation_json(result.steps)},
               {"layers", layers_json(start, result)}};
  if (learns_rounding(settings.tune.rounding)) json["latent"] = latent_json(start, settings, device);
  return json_line(json) + "\n";
}

}  // namespace vqround
