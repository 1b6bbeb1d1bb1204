#include "plan/positions.h"

#include <numbers>
#include <numeric>

namespace vqround {

bool spreads_windows(const CalibrationOptions& options, const ModelConfig& config) {
  return options.spread && config.position_table && options.seqlen < config.positions;
}

Tensor spread_positions(int64_t count, int64_t length, int64_t context) {
  const int64_t ranges = ceil_div(context - 1, length - 1);
  // A step near the golden section that shares no divisor with the ranges visits each once before any again.
  int64_t step = std::llround(static_cast<double>(ranges) / std::numbers::phi);
  while (std::gcd(step, ranges) != 1) ++step;
  const Tensor range = (at::arange(count, at::kLong) * step).remainder(ranges);
  const Tensor shifts = (range * (context - length)).floor_divide(std::max<int64_t>(ranges - 1, 1));
  std::vector<int64_t> ks;
  for (const char* p = getenv("VQ_RUNS") ? getenv("VQ_RUNS") : "0"; *p; ++p) ks.push_back(1 << (*p - '0'));
  const Tensor runs = at::empty({count, 1}, at::kLong);
  for (int64_t i = 0; i < count; ++i) runs[i].fill_(ks[i % ks.size()]);
  const Tensor token = at::arange(length, at::kLong);
  const Tensor run = (token * runs).floor_divide(length);
  Tensor positions = token + (run * (context - length) + shifts.unsqueeze(1)).floor_divide(runs);
  positions.select(1, 0).zero_();
  return positions;
}

TokenBatch placed_windows(const Tensor& tokens, const CalibrationOptions& options, const ModelConfig& config) {
  if (!spreads_windows(options, config)) return {tokens};
  return {tokens, spread_positions(tokens.size(0), tokens.size(1), config.positions)};
}

}  // namespace vqround
