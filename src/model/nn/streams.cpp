#include "model/nn/streams.h"

#include <ATen/ops/silu.h>

#include "base/overloaded.h"

namespace vqround {
namespace {

/// As [..., n, D].
Tensor apart(const Block& block, const Tensor& streams) { return streams.unflatten(-1, {block.config->streams, -1}); }

/// The logits of a Sinkhorn join: n for reading (`part` 0), n for adding (1), and n × n for mixing (2).
class SinkhornLogits {
 public:
  SinkhornLogits(const Block& block, const SinkhornJoin& join, const Tensor& streams)
      : count_(block.config->streams),
        // Dividing the few outputs is the same as normalizing all inputs, and cheaper.
        all_(block.times(join.projection, streams) *
             (streams.norm(2, -1, true).square() / streams.size(-1) + join.norm_epsilon).rsqrt()),
        bias_(block.constant(join.bias)),
        scales_(block.constant(join.scales)) {}

  Tensor operator[](int64_t part) const {
    const Lane own = {part * count_, part == 2 ? count_ * count_ : count_};
    return lane_of(all_, own) * scales_.narrow(0, part, 1) + lane_of(bias_, own);
  }

 private:
  int64_t count_;
  Tensor all_, bias_, scales_;
};

/// Makes the rows and the columns of exp(`logits`) [..., n, n] sum to about 1.
Tensor doubly_stochastic(const Tensor& logits, const SinkhornJoin& join) {
  Tensor weights = logits.softmax(-1) + join.epsilon;
  for (int64_t iteration = 0; iteration < join.iterations; ++iteration) {
    if (iteration > 0) weights = weights / (weights.sum(-1, true) + join.epsilon);
    weights = weights / (weights.sum(-2, true) + join.epsilon);
  }
  return weights;
}

}  // namespace

Tensor read_streams(const Block& block, const JoinSpec& join, const Tensor& streams) {
  const Overloaded cases = {[&](const GatedJoin& gated) {
                              const Tensor normal = block.norms[gated.norm](streams);
                              const Tensor narrow = at::silu(block.times(gated.down, normal) / block.config->streams);
                              return apart(block, block.times(gated.up, narrow).sigmoid() * normal).mean(-2);
                            },
                            [&](const SinkhornJoin& own) {
                              const Tensor weights = SinkhornLogits(block, own, streams)[0].sigmoid() + own.epsilon;
                              return (apart(block, streams) * weights.unsqueeze(-1)).sum(-2);
                            },
                            [&](const MeanJoin& /*mean*/) { return apart(block, streams).mean(-2); }};
  return std::visit(cases, join);
}

Tensor add_to_streams(const Block& block, const JoinSpec& join, const Tensor& streams, const Tensor& written) {
  const int64_t count = block.config->streams;
  Tensor kept = apart(block, streams), logits;
  if (const auto* gated = std::get_if<GatedJoin>(&join)) {
    logits = block.times(gated->shares.value(), block.norms[gated->norm](streams)) / count;
  } else {
    const auto& own = std::get<SinkhornJoin>(join);
    const SinkhornLogits all(block, own, streams);
    logits = all[1];
    kept = doubly_stochastic(all[2].unflatten(-1, {count, count}), own).mT().matmul(kept);
  }
  return kept.addcmul(logits.sigmoid().unsqueeze(-1), written.unsqueeze(-2), 2).flatten(-2);
}

}  // namespace vqround
