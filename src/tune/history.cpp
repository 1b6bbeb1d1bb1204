#include "tune/history.h"

namespace vqround {

History::History(int64_t steps) : steps_(steps), sums_(at::zeros({std::min(steps, most_points), 3}, at::kDouble)) {}

void History::add(int64_t step, double loss, const std::function<double()>& undecided) {
  const int64_t point = step * sums_.size(0) / steps_;
  double* sums = sums_.data_ptr<double>() + 3 * point;
  if (std::isfinite(loss)) {
    sums[0] += loss;
    sums[1] += 1;
  }
  if ((step + 1) * sums_.size(0) / steps_ != point) sums[2] = undecided();
}

std::vector<History::Point> History::points() const {
  std::vector<Point> all;
  for (int64_t point = 0; point < sums_.size(0); ++point) {
    const double* sums = sums_.const_data_ptr<double>() + 3 * point;
    if (sums[1] > 0) all.push_back({ceil_div((point + 1) * steps_, sums_.size(0)), sums[0] / sums[1], sums[2]});
  }
  return all;
}

}  // namespace vqround
