#include <ATen/ops/silu.h>
#include <ATen/ops/tensor.h>

#include <numeric>

#include "device/transfer.h"
#include "model/nn/recurrence.h"

namespace vqround {
namespace {

/// The rows [B, T, heads] of the table for the n-grams that end at the last T of `tokens` [B, length − 1 + T].
Tensor ngram_rows(const NgramSpec& ngrams, const Tensor& tokens, const Tensor& multipliers) {
  const int64_t count = tokens.size(1) - ngrams.length + 1;
  Tensor earlier = tokens.slice(1, -count), hash = earlier * multipliers[0];
  std::vector<Tensor> hashes;
  for (int64_t back = 1; back < ngrams.length; ++back) {
    const Tensor next = tokens.narrow(1, ngrams.length - 1 - back, count);
    // An n-gram does not reach past the end of an earlier text.
    earlier = back == 1 ? next : at::where(earlier == ngrams.boundary, earlier, next);
    hash = hash.bitwise_xor(earlier * multipliers[back]);
    hashes.push_back(hash);
  }
  std::vector<int64_t> firsts(ngrams.head_rows.size());
  std::exclusive_scan(ngrams.head_rows.begin(), ngrams.head_rows.end(), firsts.begin(), int64_t{0});
  const Tensor sizes = upload(at::tensor(ngrams.head_rows), tokens.device()).view({ngrams.length - 1, -1});
  return at::stack(hashes, 2).unsqueeze(3).remainder(sizes).flatten(2) + upload(at::tensor(firsts), tokens.device());
}

}  // namespace

Mixed run_mixer(const NgramSpec& ngrams, const MixerInputs& inputs) {
  const Block& block = inputs.block;
  const Tensor& streams = inputs.x;
  const int64_t windows = streams.size(0), count = streams.size(1), hidden = block.config->hidden;
  const Tensor fresh = block.token_ids(inputs.state);
  const std::vector<Tensor> before =
      state_before(inputs, {fresh.new_full({windows, ngrams.length - 1}, ngrams.boundary),
                            streams.new_zeros({windows, (ngrams.taps - 1) * ngrams.length, streams.size(2)})});
  const Tensor tokens = at::cat({before[0], fresh}, 1);
  const Tensor rows =
      block.embedding->lookup(ngram_rows(ngrams, tokens, block.constants[ngrams.multipliers])).flatten(2);

  const ScalarType precision = inputs.pass.precision;
  const Tensor key = block.norms[ngrams.key_norm](block.times(ngrams.key, rows, precision));
  const Tensor scores =
      (key * block.norms[ngrams.query_norm](streams)).unflatten(2, {-1, hidden}).sum(3, true) / std::sqrt(hidden);
  const Tensor gate = (scores.abs().clamp_min(1e-6).sqrt() * scores.sign()).sigmoid();
  const Tensor values = (gate * block.times(ngrams.value, rows, precision).unsqueeze(2)).flatten(2);
  const Tensor signals = at::cat({before[1], block.norms[ngrams.signal_norm](values)}, 1);
  keep_state(inputs, {tokens.slice(1, count), signals.slice(1, count)});
  return {values + at::silu(convolved(signals, block.constants[ngrams.convolution], ngrams.length)), inputs.state};
}

}  // namespace vqround
